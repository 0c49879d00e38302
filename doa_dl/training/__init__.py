"""One fit, a stack of fits, and many fits in processes or on a cluster.

Read it downwards: `runner` shares out the `jobs`, and each job calls `fitting`, which gives a model to a Trainer.
"""
