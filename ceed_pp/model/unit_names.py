"""The names by which users' tables may refer to a unit, and ours do."""

from collections import Counter
from collections.abc import Iterable

from ceed_pp.files.headers import normalised
from ceed_pp.model.units import Units
from ceed_pp.nets.reading import UnitKey


def unit_aliases(units: Units) -> dict[str, int]:
    """Each unit by its table and index, and by its name if that is unique, as `normalised`."""
    names = [normalised(name) for name in units.name]
    uses = Counter(names)
    aliases = {name: unit for unit, name in enumerate(names) if name and uses[name] == 1}
    return aliases | {f"{et}_{element}": unit for unit, (et, element) in enumerate(units.keys)}


def distinct_names(names: Iterable[str], keys: Iterable[UnitKey]) -> list[str]:
    """The units' names, or their table and index where a name is shared."""
    uses = Counter(names := list(names))
    return [
        name if uses[name] == 1 else f"{et} {element}"
        for name, (et, element) in zip(names, keys, strict=True)
    ]
