"""The sensing loop as a Gymnasium environment. Importing this registers `dsp_torch/Sensing-v0`."""

try:
    import gymnasium
except ModuleNotFoundError as error:
    if error.name != "gymnasium":
        raise
    raise ModuleNotFoundError(
        "dsp_torch.envs needs Gymnasium; install it with pip install 'dsp-torch[gym]'", name="gymnasium"
    ) from None

from dsp_torch.envs.sensing_env import SensingEnv

__all__ = ["SensingEnv"]

gymnasium.register("dsp_torch/Sensing-v0", entry_point="dsp_torch.envs:SensingEnv")
