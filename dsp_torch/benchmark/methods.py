"""From a name, a recipe, a checkpoint or a function to a method that can be fitted to any task."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from dsp_torch import presets
from dsp_torch.benchmark.catalogue import CATALOGUE, task_options
from dsp_torch.benchmark.fingerprints import digest, recipe_digest
from dsp_torch.benchmark.scoring import best_setting
from dsp_torch.benchmark.tasks import Task
from dsp_torch.nn import Rollout
from dsp_torch.storage.checkpoint import load_checkpoint, read_checkpoint

Source = str | Path | Callable[[Task], Rollout]

# The recipe that trains each preset, if its options give it weights.
_RECIPES = {"adaptive": "fit-adaptive", "paper": "fit-paper-sea"}
_DEFAULT_RECIPE = "fit-neural"
_WITH_OPTIONS = re.compile(r"(.+?):(\w+=.*)")


class Fitting(NamedTuple):
    """How methods are tuned and trained. `limits` holds Lightning's `max_epochs` and `max_steps`."""

    tune_on: str
    limits: dict[str, int]
    progress: bool


class Fitted(NamedTuple):
    """A model, the settings that were chosen for it, and the period that chose them, if any did."""

    model: Rollout
    setting: dict[str, Any]
    tuned_on: str = ""


class Method(ABC):
    @abstractmethod
    def fit(self, task: Task, fitting: Fitting, folder: Path) -> Fitted:
        """The model for this task. Checkpoints go into `folder`."""

    @abstractmethod
    def fingerprint(self) -> str | None:
        """A text that changes with the method, or `None` if a change could not be seen."""


@dataclass(frozen=True)
class Named(Method):
    """A method of the catalogue. It is trained if it has weights, and otherwise tuned."""

    name: str
    options: dict[str, Any]

    def fit(self, task: Task, fitting: Fitting, folder: Path) -> Fitted:
        entry = CATALOGUE[self.name]
        tuning = task if fitting.tune_on == "test" else task.for_tuning()
        settings = entry.settings(tuning, self.options)
        model = entry.build(task, **settings[-1])
        if any(weight.requires_grad for weight in model.parameters()):
            if self.name not in presets.METHODS:
                raise ValueError(f"{self.name} cannot be trained, so it takes no options that add weights")
            recipe = _read_recipe(_RECIPES.get(self.name, _DEFAULT_RECIPE))
            recipe["model"] |= {"method": self.name, "options": self.options}
            return Recipe(recipe).fit(task, fitting, folder)
        if len(settings) == 1:
            return Fitted(model, settings[0])
        setting = best_setting(entry.build, settings, tuning)
        return Fitted(entry.build(task, **setting), setting, fitting.tune_on)

    def fingerprint(self) -> str:
        return repr(self)


@dataclass(frozen=True)
class Recipe(Method):
    """A config of `dsp-torch fit`."""

    config: dict[str, Any]

    def fit(self, task: Task, fitting: Fitting, folder: Path) -> Fitted:
        from dsp_torch.benchmark.training import train  # Lightning is slow to import.

        model, progress = train(self.config, task, fitting.limits, folder, fitting.progress)
        return Fitted(model, progress, "validation" if progress else "")

    def fingerprint(self) -> str:
        return recipe_digest(self.config)


@dataclass(frozen=True)
class Checkpoint(Method):
    """A model that is trained already. `recipe` names any parts of the user's own."""

    path: Path
    options: dict[str, Any]
    recipe: Path | None

    def fit(self, task: Task, fitting: Fitting, folder: Path) -> Fitted:
        trained, options = read_checkpoint(self.path)["hyper_parameters"], self.options
        if self.recipe is not None:
            from dsp_torch.training.recipe import own_parts

            options = options | own_parts(self.recipe)
        if (trained.get("options") or {}).get("hops") == 0:
            options = {"hops": 0} | options
        options = task_options(trained["method"], task, options)
        return Fitted(load_checkpoint(self.path, task.graph, task.sensors, **options), {})

    def fingerprint(self) -> str:
        parts = self.recipe and recipe_digest(_read_recipe(str(self.recipe)))
        return digest(self.path.read_bytes(), self.options, parts)


@dataclass(frozen=True)
class Function(Method):
    """The user's own function from a task to a model. It is not shown the test period or the truth."""

    build: Callable[[Task], Rollout]

    def fit(self, task: Task, fitting: Fitting, folder: Path) -> Fitted:
        model = self.build(replace(task.for_tuning(), test_start=task.test_start))
        if not isinstance(model, Rollout):
            raise ValueError(f"the function must return a Rollout, got {type(model).__name__}")
        return Fitted(model, {})

    def fingerprint(self) -> None:
        return None


def resolve_methods(sources: Sequence[Source] | Mapping[str, Source]) -> dict[str, Method]:
    """The methods by their names in the table. A bad name, option or file is an error before any run."""
    if not isinstance(sources, Mapping):
        sources = by_short_name(sources, "methods")
    return {str(name): _method(source) for name, source in sources.items()}


def by_short_name(sources: Sequence[Any], what: str) -> dict[str, Any]:
    """Files go by their stems, unless two share one."""
    sources = [sources] if isinstance(sources, str | Path) or callable(sources) else list(sources)
    short = [_short_name(source) for source in sources]
    names = [
        str(source) if short.count(name) > 1 and isinstance(source, str | Path) else name
        for name, source in zip(short, sources, strict=True)
    ]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"{repeated[0]} is among the {what} twice")
    return dict(zip(names, sources, strict=True))


def _short_name(source: Any) -> str:
    if isinstance(source, Task):
        return source.name
    if not isinstance(source, str | Path):
        return getattr(source, "__name__", type(source).__name__)
    head, options = _split(str(source))
    return Path(head).stem + (f":{options}" if options else "")


def _split(text: str) -> tuple[str, str]:
    match = _WITH_OPTIONS.fullmatch(text)
    return (match[1], match[2]) if match and not Path(text).is_file() else (text, "")


def _options(text: str) -> dict[str, Any]:
    """`window=5,bounds=[0,null]` as a dict. The values are YAML."""
    pairs = (pair.split("=", 1) for pair in re.split(r",(?=\w+=)", text) if pair)
    try:
        return {name: _value(value) for name, value in pairs}
    except yaml.YAMLError:
        raise ValueError(f"options are written as in paper:window=5,eta=1.0, got {text!r}") from None


def _value(text: str) -> Any:
    # PyYAML reads 1e-3 as text.
    return float(text) if re.fullmatch(r"[\d.]+e-?\d+", text) else yaml.safe_load(text)


def _method(source: Source) -> Method:
    if isinstance(source, Rollout) or not (callable(source) or isinstance(source, str | Path)):
        kinds = "a name, a file or a function from a Task to a Rollout"
        raise ValueError(f"a method is {kinds}, got a {type(source).__name__}")
    if callable(source):
        return Function(source)
    head, text = _split(str(source))
    options, path = _options(text), Path(head).expanduser()
    if head in CATALOGUE:
        _check_options(head, options)
        return Named(head, options)
    if path.suffix == ".ckpt":
        read_checkpoint(path)
        if (recipe := options.pop("recipe", None)) is not None:
            recipe = Path(str(recipe)).expanduser().resolve()
            _read_recipe(str(recipe))
        return Checkpoint(path.resolve(), options, recipe)
    config = _read_recipe(str(path))
    config["model"]["options"] = (config["model"].get("options") or {}) | options
    return Recipe(config)


def _check_options(name: str, options: dict[str, Any]) -> None:
    if options.get("hops", 0) != 0:
        raise ValueError("P belongs to the task, so a method can only set hops=0; give --hops instead")
    known = CATALOGUE[name].options
    if unknown := [option for option in options if option not in known]:
        raise ValueError(f"{name} has no option {unknown[0]!r}; it has {', '.join(known)}")


def _read_recipe(name: str) -> dict[str, Any]:
    from dsp_torch.training.shipped_recipes import shipped_recipes

    path = Path(name) if Path(name).is_file() else shipped_recipes().get(name)
    if path is None:
        raise ValueError(
            f"{name} is not a method, a recipe or a file; the methods are {', '.join(CATALOGUE)}"
        )
    try:
        config = yaml.safe_load(path.read_bytes())
    except yaml.YAMLError as error:
        raise ValueError(f"{name} is neither a recipe in YAML nor a .ckpt file: {error}") from None
    if not isinstance(config, dict) or not isinstance(config.get("model"), dict):
        raise ValueError(f"{name} is not a recipe: it needs a section `model:`, as for dsp-torch fit")
    for key, section in (config | {"options": config["model"].get("options")}).items():
        if key in ("data", "trainer", "options") and not isinstance(section, dict | None):
            raise ValueError(f"{name}: {key} must be a mapping, got {section!r}")
    return config
