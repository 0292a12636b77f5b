"""Eigenvalues, singular values and QR of one real matrix, by the routines that JAX itself takes from SciPy."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxeco.native.instructions import Instruction, Untranslatable
from jaxeco.native.rules.arithmetic import elementwise, is_finite
from jaxeco.native.rules.reductions import RULES as REDUCTIONS
from jaxeco.native.tensors import ComplexNumber, Element, Formula, InMemory, Target, Tensor, constant_element, where

_WORK_PER_ROW = 64  # numbers of workspace: enough for the blocked algorithms
_INTEGER, _LETTER = np.dtype(np.int32), np.dtype(np.int8)


class _LapackMatrix:
    """A matrix as LAPACK takes it: column by column, and finite. The answers are NaN if it was not."""

    def __init__(self, matrix: Tensor) -> None:
        if len(matrix.shape) != 2 or matrix.dtype.kind != "f" or not matrix.size:
            raise Untranslatable("linear algebra on several matrices, or a complex one")
        matrix, self.builder, self.dtype = matrix.reusable(), matrix.builder, matrix.dtype
        finite = elementwise(Target(self.builder, matrix.shape, np.dtype(bool)), is_finite, matrix)
        self.is_sound = REDUCTIONS["reduce_and"](Target(self.builder, (), finite.dtype), finite, axes=(0, 1)).at(())
        zero = self.builder.constant(0, self.dtype)
        element = lambda indices: where(self.is_sound, matrix.at(indices[::-1]), zero)
        self.columns = Formula(self.builder, matrix.shape[::-1], self.dtype, element, 1).flat_array()
        self._work = _WORK_PER_ROW * sum(matrix.shape)

    def blank(self, size: int) -> Instruction:
        return self.builder.array("blank", self.dtype, size)

    def run(self, routine: str, *arguments: Instruction | int | str) -> list[Instruction]:
        """The arrays among the arguments, afterwards. The workspace and the error code are added here."""
        one = lambda value, dtype: self.builder.packed([self.builder.constant(value, dtype)])
        given = lambda x: one(ord(x), _LETTER) if isinstance(x, str) else one(x, _INTEGER) if isinstance(x, int) else x
        arrays = map(given, (*arguments, self.blank(self._work), self._work, 0))
        *after, error = self.builder.call(("d" if self.dtype == np.float64 else "s") + routine, list(arrays))
        self.is_sound &= self.builder.load(error, 0).equals(0)
        return [array for array, argument in zip(after, arguments, strict=False) if isinstance(argument, Instruction)]

    def answer(self, target: Target, element: Callable[..., Element]) -> Tensor:
        is_sound, nan = self.is_sound, constant_element(self.builder, np.nan, target.dtype)
        return target.of(lambda indices: where(is_sound, element(*indices), nan), 1)

    def reader(self, array: Instruction, rows: int) -> Callable[..., Element]:
        matrix = InMemory(array, ((array.size or 0) // rows, rows), self.dtype)
        return lambda row, column=0: matrix.at((column, row))


def _eigenvalues(
    targets: list[Target],
    matrix: Tensor,
    *,
    compute_left_eigenvectors: bool,
    compute_right_eigenvectors: bool,
    enable_eigvec_derivs: bool = False,
) -> list[Tensor]:
    if compute_left_eigenvectors or compute_right_eigenvectors:
        raise Untranslatable("eigenvectors")
    problem, n = _LapackMatrix(matrix), matrix.shape[0]
    arrays = problem.columns, n, problem.blank(n), problem.blank(n), problem.blank(1), 1, problem.blank(1), 1
    real, imag = (problem.reader(array, n) for array in problem.run("geev", "N", "N", n, *arrays)[1:3])
    return [problem.answer(targets[0], lambda i: ComplexNumber(real(i), imag(i)))]


def _singular_values(targets: list[Target], matrix: Tensor, *, full_matrices: bool, compute_uv: bool) -> list[Tensor]:
    problem, (m, n) = _LapackMatrix(matrix), matrix.shape
    job = ("A" if full_matrices else "S") if compute_uv else "N"
    of_left, of_right = (m, n) if full_matrices else (min(m, n),) * 2
    arrays = problem.columns, m, problem.blank(min(m, n)), problem.blank(m * of_left), m, problem.blank(of_right * n)
    _, *found = problem.run("gesvd", job, job, m, n, *arrays, of_right)
    readers = map(problem.reader, found, (min(m, n), m, of_right))
    return list(map(problem.answer, targets, readers))


def _qr(targets: list[Target], matrix: Tensor, *, pivoting: bool, full_matrices: bool) -> list[Tensor]:
    problem, (m, n) = _LapackMatrix(matrix), matrix.shape
    if pivoting or full_matrices or m < n:
        raise Untranslatable("this form of QR")
    factors, scales = problem.run("geqrf", m, n, problem.columns, m, problem.blank(n))
    zero, above = problem.builder.constant(0, matrix.dtype), problem.reader(factors, m)
    triangle = problem.answer(targets[1], lambda row, column: where(row <= column, above(row, column), zero))
    basis, _ = problem.run("orgqr", m, n, n, factors, m, scales)
    return [problem.answer(targets[0], problem.reader(basis, m)), triangle]


RULES: dict[str, Callable[..., Any]] = {"eig": _eigenvalues, "svd": _singular_values, "qr": _qr}
