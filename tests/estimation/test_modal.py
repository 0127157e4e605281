"""Structures with many lightly damped modes: the modal form, and dropping weak modes."""

import numpy as np
import pytest
import systems
from numpy.testing import assert_allclose
from problems import candidate, start_at, unit_scaling
from scipy.linalg import block_diag, expm

import lpvc
from lpvc.estimation._spec import Spec
from lpvc.estimation.passes._source import Source
from lpvc.estimation.structures._black_box import black_box
from lpvc.estimation.structures._modal_form import in_modal_form, is_modal
from lpvc.search._many_modes import without_weak_modes
from lpvc.search._rule import Scale
from lpvc.signals._records import Records

TURN = np.array([[0, 1], [-1, 0]])


def structure(modes, rng, shift=0.0):
    """p moves each frequency by the share `shift`."""
    angles = np.linspace(0.15, 2.6, modes) * rng.uniform(0.97, 1.03, modes)
    blocks = [0.98 * expm(angle * TURN) for angle in angles]
    moved = [shift * angle * TURN @ block for angle, block in zip(angles, blocks, strict=True)]
    A = [block_diag(*blocks), block_diag(*moved)][: 1 + bool(shift)]
    B, C = np.tile([[0], [0.2]], (modes, 1)), np.tile([1, 0], (2, modes)) * rng.uniform(0.5, 1.5, (2, 2 * modes))
    return lpvc.Model(A, B, C, np.zeros((2, 1)), Q=0.01 * np.eye(2))


def test_the_modal_form_of_a_linear_model_has_its_response():
    rng = np.random.default_rng(0)
    model = systems.any_model(7, 2, 2, 0, rng)
    modal, u = in_modal_form(model._system), rng.standard_normal((50, 2))
    assert is_modal(modal) and not is_modal(model._system)
    assert_allclose(lpvc.Model._of(modal).simulate(u), model.simulate(u), atol=1e-9)


def test_its_parameters_grow_linearly_with_the_order():
    rng = np.random.default_rng(0)
    specs = [Spec.of(structure(modes, rng, 0.01)._system, False, modal=True) for modes in (2, 4, 6)]
    counts = [black_box(spec, unit_scaling((2, 1, 1))).count for spec in specs]
    assert counts[2] - counts[1] == counts[1] - counts[0] > 0


@pytest.mark.parametrize("seed", range(3))
def test_modes_that_no_output_sees_are_dropped_and_no_others(seed):
    rng = np.random.default_rng(seed)
    whole = structure(8, rng)
    truth = lpvc.Model(whole.A, whole.B, whole.C * np.repeat([1, 1, 0, 1, 1, 1, 1, 1], 2), whole.D, Q=whole.Q)
    source = Source(Records.of([systems.respond(truth, *systems.white_signals(2000, 1, 0, rng), rng)]))
    fit = candidate(start_at(truth._system, False, modal=True), source)
    pruned = lpvc.Model._of(without_weak_modes(fit.advanced(1, bool), Scale(2000, 0, -np.inf)).system)
    assert_allclose(np.sort(pruned.modes().frequencies), np.delete(np.sort(whole.modes().frequencies), 2), rtol=0.01)


@pytest.mark.parametrize("seed, shift", [(0, 0), (1, 0), (2, 0.004), (3, 0.004)])
def test_the_default_call_finds_ten_modes_without_a_walk_over_every_order(seed, shift):
    rng = np.random.default_rng(seed)
    truth, p = structure(10, rng, shift), np.sin(np.arange(6000) / 300)[:, None][:, : int(bool(shift))]
    fit = lpvc.identify(systems.respond(truth, rng.standard_normal((6000, 1)), p, rng))
    assert fit.order == 20 and len({candidate.order for candidate in fit.candidates}) < 12
    for at in ([-1], [1]) if shift else (None,):
        assert_allclose(np.sort(fit.model.modes(at).frequencies), np.sort(truth.modes(at).frequencies), rtol=0.003)
