"""A small causal Transformer on the 46 features:

doa-dl train --config-dir examples/conf plugins=[examples/attention_plugin.py] model=attention

It keeps no state, and reads earlier rows. So doa_dl scores and exports it on a sliding span of its crops' length.
"""

import torch
from torch import nn

from doa_dl.models import GradientModel


class Attention(GradientModel):
    """Each head attends less to a row the older it is, at a pace of its own (ALiBi; Press et al. 2022)."""

    name = "attention"

    def __init__(self, width=32, heads=4, layers=1, input_noise_sd=0.5, **shared):
        super().__init__(**shared)
        self.input_noise_sd = input_noise_sd
        self.embedding = nn.Linear(self.input_size, width)
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(width, heads, 2 * width, dropout=0.0, batch_first=True, norm_first=True)
            for _ in range(layers)
        )
        self.head = nn.Linear(width, 1)
        self.register_buffer("slopes", 0.4 ** torch.arange(1, heads + 1), persistent=False)

    def estimate(self, scaled, state):
        if self.training:
            scaled = scaled + self.input_noise_sd * torch.randn_like(scaled)
        places = torch.arange(scaled.shape[1], device=scaled.device)
        ages = places[:, None] - places
        mask = torch.where(ages >= 0, -self.slopes[:, None, None] * ages, -torch.inf)
        mask = mask.repeat(len(scaled), 1, 1)  # torch takes one for each crop and head

        hidden = self.embedding(scaled)
        for layer in self.layers:
            hidden = layer(hidden, src_mask=mask)
        return self.head(hidden), state
