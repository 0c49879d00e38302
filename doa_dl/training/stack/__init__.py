"""Many fits of one model as one LightningModule, which maps the model's own loss over the weights of all."""
