"""A pretrained vision model as a frozen encoder. It runs once on each picture, and its features are stored.

It needs `pip install transformers minigrid`, and downloads about 90 MB the first time.
"""

import gymnasium as gym
import torch
from minigrid.wrappers import RGBImgPartialObsWrapper
from torch import nn
from transformers import AutoModel

from voql_torch import VOQL, FrozenEncoder, evaluate


class Dino(nn.Module):
    """From pictures, (n, 3, H, W) in [0, 1], to DINOv2's summary of each."""

    def __init__(self):
        super().__init__()
        self.model = AutoModel.from_pretrained("facebook/dinov2-small")
        # It was trained on pictures with ImageNet's mean and deviation taken out.
        self.register_buffer("mean", torch.tensor([0.485, 0.456, 0.406]).view(3, 1, 1))
        self.register_buffer("deviation", torch.tensor([0.229, 0.224, 0.225]).view(3, 1, 1))

    def forward(self, pictures):
        return self.model((pictures - self.mean) / self.deviation).pooler_output


def make_env():
    return RGBImgPartialObsWrapper(gym.make("MiniGrid-Empty-Random-6x6-v0"), tile_size=32)


# The observation is a Dict. The encoder reads its picture, shrunk from 224 pixels to 98, and the agent reads
# the direction and the mission itself.
encoder = FrozenEncoder(Dino(), picture_size=98)
agent = VOQL(make_env(), seed=0, encoder=encoder).learn(1200)
agent.save("dino.safetensors")

# A checkpoint holds the encoder's weights but no code, so the encoder is passed again.
loaded = VOQL.load("dino.safetensors", make_env(), encoder=encoder)
result = evaluate(loaded, make_env(), episodes=10)
print(f"mean return: {result.mean:.2f}")
