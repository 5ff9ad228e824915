"""The labels of data frames and series, read without importing pandas."""

from typing import Any


def labels(value: Any, axis: int) -> Any:
    """The pandas index along this axis, or None if there is none."""
    axes = getattr(value, "axes", None) if hasattr(value, "iloc") else None
    return axes[axis] if axes is not None and axis < len(axes) else None


def aligned(name: str, value: Any, *targets: Any) -> Any:
    """`value`, with each axis in the order of its target if the two hold the same labels.

    An axis with other labels, or with none, is left to be read by position.
    """
    for axis, target in enumerate(targets):
        own = labels(value, axis)
        if own is None or target is None or len(own) != len(target) or own.equals(target):
            continue
        keys, wanted = [_key(each) for each in own], [_key(each) for each in target]
        places = {key: place for place, key in enumerate(keys)}
        if keys == wanted or places.keys() != set(wanted):
            continue
        if len(places) < len(keys):
            repeated = next(own[k] for k, key in enumerate(keys) if places[key] != k)
            raise ValueError(
                f"{name} has the labels of the other data in another order, but repeats "
                f"{repeated!r}, so they cannot be matched. Make them unique, or "
                f"pass {name}.to_numpy() to go by position."
            )
        value = value.take([places[key] for key in wanted], axis=axis)
    return value


def _key(label: Any) -> Any:
    """What a label is matched by. NaN, NaT and NA equal nothing, so all of them count as None."""
    if isinstance(label, tuple):
        return tuple(map(_key, label))
    try:
        return label if label == label else None
    except TypeError:  # NA has no truth value
        return None


def has_samples_in_rows(value: Any) -> bool:
    """Whether this is a frame laid out as tables usually are: long, with a quantity a column."""
    shape: tuple[int, ...] = getattr(value, "shape", ())
    if not hasattr(value, "columns") or len(shape) != 2 or not shape[0] > shape[1] > 0:
        return False
    index = labels(value, 0)
    if index is not None and index.dtype.kind in "mM":
        return True
    return _are_names(value.columns) and (index is None or not _are_names(index[:1]))


def _are_names(entries: Any) -> bool:
    """Whether each label is text, or ends in text if it has several levels."""
    return all(isinstance(each[-1] if isinstance(each, tuple) else each, str) for each in entries)
