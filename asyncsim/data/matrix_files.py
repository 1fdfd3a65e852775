"""Samples from files of arrays: Matrix Market, .npy, .npz and .mat."""

from pathlib import Path
from typing import Any

from asyncsim.data.array_files import (
    TARGET_NAMES,
    Variables,
    read_mat,
    read_matrix_market,
    read_npy,
    read_npz,
)
from asyncsim.data.columns import load_column
from asyncsim.data.dataset import Column, Origin, Samples, as_column, as_matrix
from asyncsim.data.names import Key, find_column
from asyncsim.errors import InputError


def read_matrix_file(
    path: Path,
    kind: str,
    name: str | None,
    target: Key | Path | None,
    weights: Key | None,
    encoding: str | None,
) -> Samples:
    """A word in `target` or `weights` names a variable, and a number a column of the matrix."""
    origin, keys = Origin(str(path)), {"target": target, "weights": weights}
    vectors: dict[str, Column] = {}
    if kind in ("npz", "mat"):
        variables = Variables(read_npz(path) if kind == "npz" else read_mat(path), path)
        values: Any = variables.take(name, "matrix") if name else None
        for role, key in keys.items():
            if isinstance(key, str):
                vectors[role] = as_column(variables.take(key, role), Origin(f"{path}'s {role}"))
        if target is None and len(variables.arrays) > (name is None):
            vector = variables.take_vector(TARGET_NAMES, "target")
            vectors["target"] = as_column(vector, Origin(f"{path}'s target"))
        values = values if name else variables.take_matrix()
        if kind == "mat" and values.ndim < 2:
            one_sample = "target" in vectors and len(vectors["target"].values) == 1
            values = values.reshape((1, -1) if one_sample else (-1, 1))
    else:
        values = read_npy(path) if kind == "npy" else read_matrix_market(path, encoding)
    matrix = as_matrix(values, origin)
    if isinstance(target, Path):
        vectors["target"] = load_column(target, encoding=encoding)
    elif target is None and "target" not in vectors:
        raise InputError(
            f'{path}: it holds a matrix alone; set target to a second file, such as "b.npy", '
            "or to a column's number (-1 is the last)"
        )
    chosen = {
        role: find_column(None, matrix.shape[1], key, f"{path}: {role}")
        for role, key in keys.items()
        if role not in vectors and isinstance(key, str | int)
    }
    if len(set(chosen.values())) < len(chosen):
        raise InputError(f"{path}: target and weights are the same column; change one")
    if chosen:
        vectors |= {role: as_column(matrix[:, [at]], origin) for role, at in chosen.items()}
        features = [column for column in range(matrix.shape[1]) if column not in chosen.values()]
        matrix = as_matrix(matrix[:, features], origin)
    return Samples(matrix, vectors["target"], vectors.get("weights"))
