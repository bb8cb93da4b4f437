"""The independent processes whose sum is the field's anomaly. A new one is a `Term` and a line here."""

from dsp_torch.statespace.terms.drift import Drift
from dsp_torch.statespace.terms.flow import Flow
from dsp_torch.statespace.terms.patterns import Patterns
from dsp_torch.statespace.terms.regression import Regression
from dsp_torch.statespace.terms.seasons import Seasons
from dsp_torch.statespace.terms.term import Term

# The names are those of the hyperparameters in state files and checkpoints.
TERMS: dict[str, type[Term]] = {
    "kernel": Patterns,
    "flow": Flow,
    "drift": Drift,
    "seasons": Seasons,
    "regression": Regression,
}
