"""Superposition, periodic images, walks and dihedrals, against plain or independent computations."""

from itertools import product

import numpy as np
import pytest
from helpers import central_differences, helix, relative_error, wrapped
from hypothesis import given
from hypothesis import strategies as st
from MDAnalysis.lib.distances import calc_dihedrals
from scipy.spatial.transform import Rotation

from pcavars.geometry.internal import dihedrals
from pcavars.geometry.matrices import determinants, inverses
from pcavars.geometry.periodic import made_whole, minimum_image
from pcavars.geometry.superpose import best_rotations, centred, gradient_through_fit, standard_orientation, superposed
from pcavars.geometry.walk import plan_walk

generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)


def skewed_box(rng):
    return np.diag(rng.uniform(3, 6, 3)) + np.tril(rng.uniform(-3, 3, (3, 3)), -1)


@given(generators, st.integers(3, 30), st.sampled_from([1, -1]))
def test_fit_equals_scipy_and_never_reflects(rng, count, handedness):
    weights = rng.dirichlet(np.ones(count))
    target = centred(rng.normal(size=(count, 3)), weights)
    frame = (target + 0.2 * rng.normal(size=target.shape)) * handedness + rng.normal(size=3)
    rotation, _ = Rotation.align_vectors(target, centred(frame, weights), weights)
    assert np.allclose(superposed(frame, target, weights), rotation.apply(centred(frame, weights)), atol=1e-8)
    assert np.linalg.det(best_rotations(frame, target, weights)) == pytest.approx(1)


@given(generators, st.integers(4, 12))
def test_gradient_through_the_fit_equals_central_differences(rng, count):
    weights = rng.dirichlet(np.ones(count))
    target = centred(rng.normal(size=(count, 3)), weights)
    slope = rng.normal(size=(count, 3))
    frame = Rotation.random(random_state=rng).apply(target + 0.1 * rng.normal(size=target.shape))
    expected = central_differences(
        lambda x: (superposed(x, target, weights) * slope).sum(axis=(1, 2))[:, None], frame, range(count)
    )
    assert relative_error(gradient_through_fit(slope[None, None], frame[None], target, weights)[0], expected) < 1e-6


@given(generators)
def test_minimum_image_is_the_shortest_of_all_images(rng):
    box = skewed_box(rng)
    vectors = rng.uniform(-4, 4, (20, 3))
    images = vectors[:, None] + np.array(list(product(range(-5, 6), repeat=3))) @ box
    sheared = (np.eye(3) + np.tril(rng.integers(-6, 7, (3, 3)), -1)) @ box  # the same lattice
    for cell in (box, sheared):
        found = minimum_image(vectors[None], cell[None])[0]
        assert np.allclose(np.linalg.norm(found, axis=1), np.linalg.norm(images, axis=2).min(axis=1))


@given(generators)
def test_a_wrapped_chain_comes_back_whole(rng):
    chains = np.cumsum(rng.uniform(-0.3, 0.3, (3, 200, 3)), axis=1)
    boxes = np.array([skewed_box(rng) for _ in range(3)])
    whole = made_whole(wrapped(chains, boxes), boxes)
    assert np.allclose(whole - whole[:, :1], chains - chains[:, :1])


@given(generators, st.integers(2, 4), st.integers(2, 12))
def test_a_planned_walk_makes_any_subset_of_a_bundle_whole(rng, n_chains, n_wanted):
    bundle = np.concatenate([helix(40) + np.array([0.9 * n, 0, 0]) for n in rng.permutation(n_chains)])
    box = np.diag([6.0, 5.0, 8.5]) + np.tril(rng.uniform(-0.5, 0.5, (3, 3)), -1)
    broken = wrapped(bundle + rng.normal(size=3), box)
    wanted = np.sort(rng.choice(len(bundle), n_wanted, replace=False))
    walk = plan_walk(broken, box, np.repeat(np.arange(n_chains), 40), wanted)
    whole = made_whole(broken[None, walk], box[None])[0]
    assert set(wanted) <= set(walk)
    assert np.allclose(whole - whole[0], bundle[walk] - bundle[walk[0]])


@given(generators)
def test_dihedrals_equal_mdanalysis(rng):
    atoms = rng.normal(size=(10, 4, 3)).astype(np.float32)
    assert np.allclose(
        dihedrals(np.diff(atoms.astype(float), axis=1)), calc_dihedrals(*atoms.swapaxes(0, 1)), atol=1e-4
    )


@given(generators, st.booleans())
def test_standard_orientation_forgets_the_old_one(rng, is_symmetric):
    if is_symmetric:
        structure = np.array(list(product((-1.0, 1.0), repeat=3)))  # a cube, all of whose atoms are the farthest
    else:
        structure = centred(rng.normal(size=(8, 3)), np.full(8, 1 / 8))
    turned = Rotation.random(random_state=rng).apply(structure)
    assert np.allclose(standard_orientation(structure), standard_orientation(turned))


def test_chains_that_touch_as_stored_are_not_joined_through_a_closer_image():
    dimer = np.concatenate([helix(40), helix(40) + np.array([1.1, 0, 0])])
    box = np.diag([2.0, 5.0, 6.1])
    walk = plan_walk(dimer, box, np.repeat([0, 1], 40), np.arange(80))
    assert np.allclose(made_whole(dimer[None, walk], box[None])[0], dimer[walk])


@given(generators, st.sampled_from([(1, 1, 1), (1, 1, 0), (1, 1e-2, 1e-2), (1, 1e-4, 0)]), st.floats(-6, 6))
def test_many_frames_get_the_rotations_that_each_gets_alone(rng, extents, exponent):
    weights = rng.dirichlet(np.ones(7))
    target = centred(rng.normal(size=(7, 3)) * extents, weights) * 10**exponent
    frames = target + rng.normal(size=(60, 7, 3)) * np.abs(target).max(axis=0) * rng.choice([0, 0.1, 30], (60, 1, 1))
    frames = frames @ Rotation.random(60, random_state=rng).as_matrix() * rng.choice([-1, 1], (60, 1, 1))
    # A point and a line leave the rotation partly free.
    frames[0] = 0
    frames[1] = np.outer(np.arange(7), [1, 2, 3])
    together = best_rotations(frames, target, weights)
    alone = np.array([best_rotations(frame, target, weights) for frame in frames])
    assert np.allclose(together @ together.swapaxes(1, 2), np.eye(3), rtol=0, atol=1e-13)
    assert np.allclose(together[2:], alone[2:], rtol=0, atol=1e-11 / extents[1] ** 2)
    assert np.allclose(frames[1] @ together[1], frames[1] @ alone[1])


@given(generators)
def test_inverses_and_determinants_equal_lapacks(rng):
    matrices = rng.normal(size=(5, 3, 3))
    assert np.allclose(inverses(matrices), np.linalg.inv(matrices))
    assert inverses(matrices[0]).shape == (3, 3)
    assert np.allclose(determinants(matrices), np.linalg.det(matrices))


@given(generators, st.integers(1, 30), st.sampled_from([0.1, 1.0, 9.0]))
def test_making_whole_equals_placing_one_atom_after_another(rng, count, step):
    boxes = np.array([skewed_box(rng) * rng.integers(0, 3) for _ in range(5)])  # some frames have none
    positions = np.cumsum(rng.normal(size=(5, count, 3)) * step, axis=1)
    positions += (rng.integers(-2, 3, positions.shape) * (rng.random((5, count, 1)) < 0.2)) @ boxes
    expected = positions.copy()
    for atom in range(1, count):
        link = positions[:, [atom]] - expected[:, [atom - 1]]
        expected[:, atom] = expected[:, atom - 1] + minimum_image(link, boxes)[:, 0]
    assert np.allclose(made_whole(positions, boxes), expected, rtol=0, atol=1e-10)
