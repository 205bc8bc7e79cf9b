"""A Tune search space as variables, and the way from a point to a config and back."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from ray.tune.search import sample
from ray.tune.search.variant_generator import assign_value

from mfray.errors import InputError, shown, under_key
from mfray.integrations.adapter import Design

_Path = tuple[Any, ...]
_ABSENT: Any = object()
_PLACEHOLDERS = ("__ref_ph", "__fn_ph")  # Tune's, for objects and functions in a `param_space`


@dataclass(frozen=True)
class _Number:
    name: str


@dataclass(frozen=True)
class _Choice:
    """Its variable holds the position of a category, which may have domains of its own."""

    name: str
    categories: list[Any]


def combined(own: Mapping[Any, Any], config: Mapping[Any, Any]) -> dict[Any, Any]:
    """A searcher's own space with the domains of an experiment's, whose constants Tune keeps."""
    merged = dict(own)
    for key, value in config.items():
        mine = own.get(key, {})
        if isinstance(value, dict) and "grid_search" not in value and isinstance(mine, dict):
            merged[key] = combined(mine, value)
            if not merged[key]:
                del merged[key]
        elif _has_domains(value):
            merged[key] = value
        elif not _has_domains(mine):
            merged.pop(key, None)
    return merged


class ConfigSpace:
    """`variables` has a table for each domain, at any depth of dicts, lists and choices."""

    def __init__(self, space: dict[str, Any]) -> None:
        self.variables: dict[str, dict[str, Any]] = {}
        self._tree = self._parse(space, (), {})

    def _parse(self, node: Any, path: _Path, when: dict[str, list[str]]) -> Any:
        if isinstance(node, dict):
            if "grid_search" in node and len(node) == 1:
                raise InputError("MfraySearch takes no grid_search. Use choice.", path)
            return {key: self._parse(each, (*path, key), when) for key, each in node.items()}
        if type(node) in (list, tuple):
            return type(node)(self._parse(each, (*path, at), when) for at, each in enumerate(node))
        if not isinstance(node, sample.Domain) or isinstance(node, sample.Function):
            return node
        name = "x." + "/".join(map(str, path))
        while name in self.variables:  # the key "a/b" beside the key "b" within "a"
            name += "'"
        if not isinstance(node, sample.Categorical):
            with under_key(*path):
                self.variables[name] = _table(node) | {"when": when}
            return _Number(name)
        labels = [*map(str, range(len(node.categories)))]
        self.variables[name] = {"choices": labels, "when": when}
        categories = zip(labels, node.categories, strict=True)
        return _Choice(name, [self._parse(c, (*path, at), {name: [at]}) for at, c in categories])

    def config_at(self, x: Design) -> dict[str, Any]:
        """The config of a point. A `sample_from` is called last, with all the rest."""
        config: dict[str, Any] = _filled(self._tree, x)
        for path, function in list(_functions(config, ())):
            assign_value(config, path, function.sample(config))
        return config

    def point_in(self, config: Mapping[Any, Any], guess: Design | None = None) -> Design:
        """The values that a config, which may be flattened or partial, gives the variables.

        Tune hides objects from a searcher, so among those only a `guess` can tell which it has.
        """
        return _read(self._tree, config, (), guess or {}) or {}

    def given_point(self, config: Mapping[Any, Any]) -> Design:
        """As `point_in`, for a config that a user has written, and that must fit."""
        point: Design | None = _read(self._tree, config, (), {})
        if not point:
            raise InputError(f"{shown(config)} does not fit the search space.")
        return point


def _children(node: Any) -> list[tuple[Any, Any]]:
    if isinstance(node, dict):
        return [*node.items()]
    return [*enumerate(node)] if type(node) in (list, tuple) else []


def _has_domains(node: Any) -> bool:
    is_grid = isinstance(node, dict) and "grid_search" in node
    is_domain = is_grid or isinstance(node, sample.Domain)
    return is_domain or any(_has_domains(each) for _, each in _children(node))


def _functions(node: Any, path: _Path) -> Iterator[tuple[_Path, Any]]:
    if isinstance(node, sample.Function):
        yield path, node
    for key, each in _children(node):
        yield from _functions(each, (*path, key))


def _filled(node: Any, x: Design) -> Any:
    if isinstance(node, _Number):
        return x[node.name]
    if isinstance(node, _Choice):
        return _filled(node.categories[int(x[node.name])], x)
    if isinstance(node, dict):
        return {key: _filled(each, x) for key, each in node.items()}
    return type(node)(_filled(each, x) for each in node) if type(node) in (list, tuple) else node


def _at(config: Any, path: _Path) -> Any:
    """Flattening joins the keys of dicts with slashes, as far as the first list."""
    if not path:
        return config
    if isinstance(config, list | tuple):
        has_it = isinstance(path[0], int) and path[0] < len(config)
        return _at(config[path[0]], path[1:]) if has_it else _ABSENT
    for count in range(1, len(path) + 1) if isinstance(config, Mapping) else ():
        key = path[0] if count == 1 else "/".join(map(str, path[:count]))
        if key in config and (found := _at(config[key], path[count:])) is not _ABSENT:
            return found
    return _ABSENT


def _read(node: Any, config: Any, path: _Path, guess: Design, *, exactly: bool = False) -> Any:
    """The variables under a node, or None if the config does not fit it.

    Within a choice it must fit `exactly`, with its constants, since those tell categories apart.
    """
    if isinstance(node, _Choice):
        return _read_choice(node, config, path, guess, exactly=exactly)
    is_hidden = type(node) is tuple and len(node) == 2 and str(node[0]) in _PLACEHOLDERS
    if is_hidden or isinstance(node, sample.Function):
        return {}
    value = _at(config, path)
    if children := _children(node):
        if exactly and isinstance(value, list | tuple | dict) and len(value) != len(children):
            return None
        parts = [_read(c, config, (*path, key), guess, exactly=exactly) for key, c in children]
        return None if None in parts else {n: v for part in parts for n, v in part.items()}
    if value is _ABSENT:
        return None if exactly else {}
    if isinstance(node, _Number):
        try:
            return {node.name: float(value)}
        except (TypeError, ValueError):
            return None
    return {} if not exactly or value is node or (value == node) is True else None


def _read_choice(node: _Choice, config: Any, path: _Path, guess: Design, *, exactly: bool) -> Any:
    fitting = {
        str(at): found
        for at, category in enumerate(node.categories)
        if (found := _read(category, config, path, guess, exactly=True)) is not None
    }
    if guess.get(node.name) in fitting:
        return {node.name: guess[node.name]} | fitting[guess[node.name]]
    if len(fitting) == 1:
        ((label, found),) = fitting.items()
        return {node.name: label} | found
    is_given = exactly or _at(config, path) is not _ABSENT
    return None if is_given and not fitting else {}


def _table(domain: Any) -> dict[str, Any]:
    sampler, step = domain.get_sampler(), None
    if isinstance(sampler, sample.Quantized):
        sampler, step = sampler.get_sampler(), sampler.q
    if not isinstance(sampler, sample.Uniform | sample.LogUniform):
        raise InputError("MfraySearch needs bounds. Use uniform, loguniform, randint or choice.")
    is_whole, lower, upper = isinstance(domain, sample.Integer), domain.lower, domain.upper
    if is_whole and (step or 1) == 1:
        step, upper = None, upper - 1  # as in range
    if step:
        ends = math.ceil(lower / step - 1e-9), math.floor(upper / step + 1e-9)
        lower, upper = (float(f"{end * step:.12g}") for end in ends)
    if lower > upper:
        raise InputError(f"no value lies from {domain.lower} to {domain.upper}.")
    kind = {"type": "integer" if is_whole else "real"}
    if lower == upper:
        return kind | {"fixed": lower}
    scale = "log" if isinstance(sampler, sample.LogUniform) else None
    return kind | {"bounds": [lower, upper], "step": step, "scale": scale}
