"""Any module as the trunk. The agent trains a copy of it, and a checkpoint holds that copy's weights."""

from torch import nn

from voql_torch import VOQL, evaluate

# CartPole's four numbers arrive scaled to about [−1, 1]. The trunk may have any number of outputs.
trunk = nn.Sequential(nn.Linear(4, 32), nn.LayerNorm(32), nn.Tanh(), nn.Linear(32, 16))

agent = VOQL("CartPole-v1", seed=0, trunk=trunk).learn(200)
agent.save("cartpole.safetensors")

# A checkpoint holds no code, so the trunk is passed again.
loaded = VOQL.load("cartpole.safetensors", trunk=trunk)
result = evaluate(loaded, "CartPole-v1", episodes=2)
print(f"mean return: {result.mean:.0f}")
