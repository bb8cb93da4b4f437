"""What a fleet knows beside its model and its readings."""

import copy
from dataclasses import dataclass, field
from typing import Any

from dsp_torch.fleet.shift import Shift
from dsp_torch.nn import Rollout
from dsp_torch.storage.names import MODULES

UNKNOWN = -1


@dataclass
class Setup:
    """Plain values, which every entry of the journal holds under these names.

    A *sensor* is one of the K places in the fleet that get a route. An *instrument* is a device, which keeps
    its number, and so its gain and offset, whichever sensor it serves as.

    Attributes:
        vehicles: The sensor of each named vehicle. Numbers from K on are heard but not steered.
        instruments: The instrument of each vehicle that has ever been named.
        unnamed: The instrument of each sensor, for readings that name no vehicle.
        founders: The vehicles that were known before readings could come in any order.
        heard: The time of each vehicle's latest reading.
        variables: The names of several variables.
        variable: The heading under which a single one was read.
        units: Those of each variable.
        covariates: The names of those that change in time.
        hours: The shift, as it was typed.
        zone: That in which the history's times were written, as `Field.zone` has it.
        placement: The arguments of the placement that amendments have changed.
    """

    vehicles: dict[str, int] = field(default_factory=dict)
    instruments: dict[str, int] = field(default_factory=dict)
    unnamed: list[int] = field(default_factory=list)
    founders: list[str] = field(default_factory=list)
    heard: dict[str, float] = field(default_factory=dict)
    variables: list[str] = field(default_factory=list)
    variable: str = ""
    units: list[str] = field(default_factory=list)
    covariates: list[str] = field(default_factory=list)
    hours: str | None = None
    placement: dict[str, Any] = field(default_factory=dict)
    zone: str = ""

    @classmethod
    def assumed(cls, model: Rollout, vehicles: dict[str, int]) -> "Setup":
        """For a state of which only the `vehicles` are known."""
        names = [str(variable) for variable in range(model.variables or 0)]
        return cls(
            dict(vehicles), dict(vehicles), list(range(model.sensors)), list(vehicles), variables=names
        )

    @property
    def shift(self) -> Shift | None:
        return None if self.hours is None else Shift.parse(self.hours)

    @property
    def steered(self) -> dict[int, str]:
        """The vehicle behind each sensor that has one."""
        return {sensor: name for name, sensor in self.vehicles.items() if sensor < len(self.unnamed)}

    def instrument_of(self, sensor: int) -> int:
        if sensor == UNKNOWN:
            return UNKNOWN
        return self.instruments[self.steered[sensor]] if sensor in self.steered else self.unnamed[sensor]

    def name_instrument(self, vehicle: str) -> None:
        """Give a new vehicle the instrument of its sensor, or a new one if that is another vehicle's."""
        sensor, taken = self.vehicles.get(vehicle, len(self.unnamed)), set(self.instruments.values())
        is_free = sensor < len(self.unnamed) and self.unnamed[sensor] not in taken
        self.instruments.setdefault(vehicle, self.unnamed[sensor] if is_free else self.spare_instrument())

    def spare_instrument(self) -> int:
        return max([*self.unnamed, *self.instruments.values()]) + 1

    def applied_to(self, model: Rollout) -> Rollout:
        """The model with the amendments."""
        if not self.placement:
            return model
        if (kind := type(model.placement)) not in MODULES:
            raise ValueError(f"a fleet with a {kind.__name__} of your own cannot be amended")
        placement = kind(**MODULES[kind](model.placement) | self.placement)
        placement.check_sensors(len(self.unnamed))
        amended = copy.copy(model)
        amended._modules = {**model._modules, "placement": placement.to(model.placement.reach.device)}
        amended.sensors = len(self.unnamed)
        return amended
