"""Many fits: each as a job, alone or in a stack, in this process, in others or on a cluster."""
