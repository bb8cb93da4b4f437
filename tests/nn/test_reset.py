import pytest
import torch
from torch import nn
from torch_geometric.nn.inits import reset

import dsp_torch as dsp
from dsp_torch.statespace import FieldProcess
from tests.samples import point_graph

GRAPH = point_graph(12)
TRAINABLE = [
    ("paper", {"learnable": True, "ista_steps": 3, "sensing": {"order": 3, "learnable": True}}),
    ("tracker", {"learnable": True, "scorer_network": True, "correction_network": True}),
    ("tracker", {"learnable": True, "recurrent_network": True}),
]


def reset_each(model):
    """Another common way, which reaches a child after its parent."""
    for module in model.modules():
        if hasattr(module, "reset_parameters"):
            module.reset_parameters()


def perturbed(model):
    for value in model.state_dict().values():
        value.copy_(value + 10)
    return model


@pytest.mark.parametrize("how", [reset, reset_each])
@pytest.mark.parametrize(("method", "options"), [*((name, {}) for name in dsp.presets.METHODS), *TRAINABLE])
def test_a_reset_model_is_like_a_new_one(method, options, how):
    def built(seed):
        torch.manual_seed(seed)
        return dsp.presets.build(method, GRAPH, 3, **options)

    new = [built(seed).state_dict() for seed in range(12)]
    model, twin = perturbed(built(20)), built(21)
    for each in (model, twin):
        torch.manual_seed(99)
        how(each)
    torch.testing.assert_close(model.state_dict(), twin.state_dict(), atol=0, rtol=0)
    for name, value in model.state_dict().items():
        draws = torch.stack([each[name] for each in new])
        if (draws == draws[0]).all():
            assert torch.equal(value, draws[0]), name
        else:
            assert value.abs().max() < 1.5 * draws.abs().max(), name
            assert value.numel() < 16 or 0.5 < value.std() / draws.std() < 1.5, name


def test_a_process_returns_to_its_first_hyperparameters():
    process = perturbed(FieldProcess(0.2))
    reset(process)
    torch.testing.assert_close(process.state_dict(), FieldProcess(0.2).state_dict(), atol=0, rtol=0)


def test_every_public_module_can_be_reset():
    exported = [getattr(dsp.nn, name) for name in dsp.nn.__all__]
    modules = [each for each in exported if isinstance(each, type) and issubclass(each, nn.Module)]
    assert modules and not [each for each in modules if not hasattr(each, "reset_parameters")]


@pytest.mark.parametrize(
    ("case", "parts"),
    [
        (0, ["sensors=3, turns=1", "window=20, learnable=True, on_nodes=False, atom_power=0", "eta=3,"]),
        (1, ["calibration_steps=100", "gate=0", "log_noise=0.0"]),
        (2, ["share=0", "width=24"]),
    ],
)
def test_repr_shows_settings_and_learned_values(case, parts):
    method, options = TRAINABLE[case]
    text = repr(dsp.presets.build(method, GRAPH, 3, **options))
    assert not [part for part in parts if part not in text]
