"""The table of stored names is complete, and says what earlier files of its format say."""

import dataclasses
import typing
from pathlib import Path

import pytest
import torch

import dsp_torch as dsp
from dsp_torch.nn.estimators.kalman_belief import KalmanBelief
from dsp_torch.nn.estimators.recurrent_estimator import RecurrentBelief
from dsp_torch.nn.scorers.atom_scorer import _AtomTable
from dsp_torch.statespace import FieldProcess
from dsp_torch.storage import names
from tests.samples import point_graph, waves

FIXTURES = Path(__file__).parent / "fixtures"

X = waves(point_graph(12), 14)
# Users' files hold these. Add to them freely; to change or drop one needs a new format and a migration.
FORMAT_3 = {
    "State": "positions belief steps time clock routes origins variables covariates idle_steps came_from",
    "Clock": "interval lag timed_step",
    "Belief": "estimate",
    "SubspaceBelief": "basis sensed_basis atoms codes window first",
    "RecurrentBelief": "statistics hidden_state std time updates",
    "DiffusionBelief": "statistics limit hidden_state variance time unread rejected trend",
    "CovariateTrend": "regressors slopes covariates",
    "NodeStatistics": "mean unit spread cycle frequency anomalies changes features neighbours weights",
    "KalmanBelief": "prior sensed node_moments posterior time covariance predicted_covariance "
    "variance_scale std_factor detector buffer warp priority retractable change failures sensor_errors",
    "BlendedBelief": "network score_weight filtered sums",
    "Prior": "mean basis detail covariances persistence inflation_covariance transition dynamic_covariance "
    "loadings seasonal_loadings cycle frequency noise_variance noise_ratios regressors slopes",
    "Sensed": "prior detail_variance noise_gain",
    "DetailPrior": "variance persistence neighbours correlation",
    "Posterior": "state detail",
    "Gaussian": "mean covariance time",
    "Detail": "mean variance remaining",
    "ChangeMonitor": "noise floor gradient energy",
    "FaultDetector": "low high count max_innovation repeat_rate last repeats suspect excursion spikes",
    "Retractable": "time latest doubtful",
    "UsedReadings": "time node sensor value departure noise scale surprising",
    "Influence": "readings gain residual precision limit",
    "ReadingBuffer": "log capacity hyperparameters received received_at_fit moments",
    "Log": "time node value noise_variance sensor covariates",
    "Warp": "threshold scale power noise_variance centre unit",
    "Priority": "weights metric",
    "Regressors": "usual static weight variables",
    "CovariateMoments": "count mean variance",
    "VariableDetectors": "each",
    "SensorErrors": "sensor reference centre spread count gram moment correction covariance "
    "shared_variance sensitivity",
}


def test_the_stored_names_are_those_of_format_3():
    stored = [(name, sorted(keys)) for name, keys in names.VALUES.values()]
    assert sorted(stored) == sorted((name, sorted(keys.split())) for name, keys in FORMAT_3.items())
    assert all(getattr(dsp.nn, module.__name__) is module for module in names.MODULES)


def test_the_table_has_every_field_that_a_state_can_hold():
    found, waiting = {_AtomTable}, [dsp.nn.State]  # A scorer makes that belief for one call only.
    while waiting:
        waiting += typing.get_args(kind := waiting.pop())
        module = getattr(kind, "__module__", "")
        # The benchmark's rivals are built as a user's estimators are, and have no stored names.
        ours = module.startswith("dsp_torch.") and not module.startswith("dsp_torch.benchmark.")
        if dataclasses.is_dataclass(kind) and ours and kind not in found:
            found.add(kind)
            saved = [field.name for field in dataclasses.fields(kind) if field.metadata.get("saved", True)]
            assert sorted(names.stored_keys(kind).values()) == sorted(saved), kind
            waiting += [*map(typing.get_type_hints(kind).get, saved), *kind.__subclasses__()]
    assert found - {_AtomTable} == names.VALUES.keys()


@pytest.fixture
def path(tmp_path):
    dsp.save(tmp_path / "state.pt", *dsp.load(FIXTURES / "batch-state-2.pt"))
    return tmp_path / "state.pt"


def test_hyperparameters_are_stored_by_name_in_the_order_of_the_old_vector(path):
    stored = torch.load(path)["state"]["belief"]["buffer"]["hyperparameters"]
    shapes = {name: (2, *value.shape) for name, value in FieldProcess().named_parameters()}
    assert all(value.shape == shapes[name] for name, value in stored.items())
    vector = torch.load(FIXTURES / "batch-state-2.pt")["state"]["belief"]["logbook"]["hyperparameters"]
    assert torch.equal(torch.cat([value.reshape(2, -1) for value in stored.values()], 1), vector)


def test_missing_keys_and_hyperparameters_take_their_defaults(path):
    contents = torch.load(path)
    belief = contents["state"]["belief"]
    del contents["state"]["clock"], belief["priority"], belief["buffer"]["hyperparameters"]["drift.pace"]
    torch.save(contents, path)
    model, state = dsp.load(path)
    assert state.clock is None and state.belief.priority is None
    buffer = model.replay(state, X[:, :8].reshape(2, 7, 8)).state.belief.buffer
    assert buffer.received_at_fit > state.belief.buffer.received_at_fit
    assert buffer.hyperparameters["drift.pace"].shape == (2, 2)


def test_a_missing_key_with_no_default_is_named(path):
    contents = torch.load(path)
    del contents["state"]["belief"]["posterior"]
    torch.save(contents, path)
    with pytest.raises(ValueError, match=r"cannot be restored.*posterior"):
        dsp.load(path)


@dataclasses.dataclass(frozen=True)
class CountingBelief(KalmanBelief):
    record: int = 0


@dataclasses.dataclass(frozen=True)
class ReadingBuffer(dsp.nn.Belief):
    """Its name and its fields are ones that the package also uses."""

    scale: float
    own: dict


@dataclasses.dataclass(frozen=True)
class LongerMemory(RecurrentBelief):
    hidden_state: int


def as_own_belief(kind, old):
    """The blueprint that format 2 had for a belief of that class, and the values of its added fields."""
    if kind is CountingBelief:
        return old, {"record": 7}
    if kind is LongerMemory:
        return old["second"], {"hidden_state": 7}
    return {"estimate": old["estimate"]}, {"scale": 2.0, "own": {"width": 3}}


@pytest.mark.parametrize("kind", [CountingBelief, ReadingBuffer, LongerMemory])
def test_own_beliefs_migrate_and_round_trip(kind, tmp_path):
    path = tmp_path / "state.pt"
    contents = torch.load(FIXTURES / ("blend-state-2.pt" if kind is LongerMemory else "batch-state-2.pt"))
    inherited, added = as_own_belief(kind, contents["state"]["belief"])
    contents["state"]["belief"] = inherited | added | {"class": kind.__name__}
    torch.save(contents, path)
    for _ in range(2):
        model, state = dsp.load(path)
        assert type(state.belief) is kind and torch.equal(state.belief.estimate, inherited["estimate"])
        assert {name: getattr(state.belief, name) for name in added} == added
        dsp.save(path, model, state)
