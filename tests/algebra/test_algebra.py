import math

import jax
import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxboson as jb
from jaxboson import a, adag, n, p, proj, x
from jaxboson.algebra.polynomial import format_terms
from jaxboson.solver.states.basis import Basis

LEVELS, KEPT = 9, 3
DOWN = {
    "u": np.kron(qutip.destroy(LEVELS).full(), np.eye(LEVELS)),
    "v": np.kron(np.eye(LEVELS), qutip.destroy(LEVELS).full()),
}


def atom(name, mode):
    down = DOWN[mode]
    if name == "proj":
        return proj(mode, 1), np.diag(np.isclose(np.diag(down.T @ down), 1) * 1.0)
    matrices = {
        "a": down,
        "adag": down.T,
        "n": down.T @ down,
        "x": (down + down.T) / 2**0.5,
        "p": 1j * (down.T - down) / 2**0.5,
    }
    return getattr(jb, name)(mode), matrices[name]


def combine(children):
    pairs = st.tuples(children, children)
    return st.one_of(
        pairs.map(lambda two: (two[0][0] + two[1][0], two[0][1] + two[1][1])),
        pairs.map(lambda two: (two[0][0] * two[1][0], two[0][1] @ two[1][1])),
        children.map(lambda one: (one[0].dag() * (0.5 - 2j), one[1].conj().T * (0.5 - 2j))),
    )


atoms = st.builds(atom, st.sampled_from(["a", "adag", "n", "x", "p", "proj"]), st.sampled_from("uv"))
operators = st.recursive(atoms, combine, max_leaves=5)


def dense(operator):
    return Basis(("u", "v"), (KEPT, KEPT)).matrix(operator).toarray()


@given(operators)
def test_ordering_then_projecting_matches_matrices_in_a_larger_space(pair):
    operator, matrix = pair
    low = matrix.reshape((LEVELS,) * 4)[:KEPT, :KEPT, :KEPT, :KEPT].reshape(KEPT**2, -1)
    np.testing.assert_allclose(dense(operator), low, atol=1e-9)


@given(operators)
def test_printing_then_parsing_gives_the_same_operator(pair):
    np.testing.assert_allclose(dense(jb.parse(format_terms(pair[0], 17))), dense(pair[0]), atol=1e-12)


def test_parser_builds_the_same_objects():
    assert jb.parse("2*n(u)^2 − adag(u)**2*a('v') / 4 + 1j") == 2 * n("u") ** 2 - adag("u") ** 2 * a("v") / 4 + 1j
    assert jb.parse("-n(u)^2") == -(n("u") ** 2)
    assert str(a("q") * adag("q")) == "1 + n(q)"
    assert str(x("q") * p("q") - p("q") * x("q")) == "1j"


def test_coefficients_are_leaves():
    assert jax.grad(lambda c: ((c * n("u")) ** 2).terms[next(iter(n("u").terms))])(3.0) == 6


@given(
    st.lists(
        st.sampled_from([*"()+-*^/,. 019ej", "**", "a(u)", "n(", "proj(u,", "x(v)", "1e400", "é", "\0"]),
        max_size=14,
    )
)
@settings(max_examples=400)
def test_any_text_is_parsed_or_refused(tokens):
    try:
        operator = jb.parse("".join(tokens))
    except jb.InputError as error:
        assert "in the expression" in str(error)
    else:
        assert np.isfinite(list(operator.terms.values())).all()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("(" * 5000 + "n(q)" + ")" * 5000, "nested"),
        ("n(q)**1000000", "power"),
        ("n(q)**-1", "power"),
        ("(n(q)**8)**8", "degree"),
        ("(" + "+".join(f"x(q{k})" for k in range(30)) + ")**20", "terms"),
        ("n(q)+" * 5000 + "1", "characters"),
        ("__import__('os')", "unknown operator"),
        ("adg(q)", "Did you mean 'adag'"),
        ("proj(q)", "a mode and a level"),
        ("n(q) n(q)", "expected"),
        ("n(q)/0", "division"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_name_the_cause(text, cause):
    with pytest.raises(jb.InputError, match=cause):
        jb.parse(text)


@given(st.lists(st.integers(2, 5), min_size=1, max_size=4), st.none() | st.integers(0, 7), st.integers(0, 3))
def test_basis_is_the_filtered_product_in_order(levels, cap, seed):
    basis = Basis(tuple("abcd"[: len(levels)]), tuple(levels), cap)
    product = np.array(list(np.ndindex(*levels)))
    kept = product.sum(1) <= (99 if cap is None else cap)
    np.testing.assert_array_equal(basis.holds(product), kept)
    if seed:
        kept &= (np.random.default_rng(seed).random(len(kept)) < 0.3) | ~product.any(1)
        basis = basis.of(product[kept][::-1], closed=seed == 1)
        kept = (product[:, None] <= product[kept]).all(2).any(1) if seed == 1 else kept
    assert basis.size == kept.sum()
    np.testing.assert_array_equal(basis.states, product[kept])
    np.testing.assert_array_equal(basis.find(product), np.where(kept, np.cumsum(kept) - 1, -1))


def test_capped_basis_never_lists_the_product():
    basis = Basis(tuple(f"q{k}" for k in range(127)), (3,) * 127, 2)
    assert len(basis.states) == math.comb(129, 2)


@pytest.mark.parametrize("r", [1, 1j, 0.7 - 0.4j])
def test_f_to_g_and_back(r):
    f = np.random.default_rng(0).normal(size=(3,) * 4)
    g = jb.GeneratingFunction(["u", "v"], f, r).g
    wanted = sum(r ** -(i + j) / math.factorial(i) * f[2 - i, 1 - j, 2 - i, 2 - j] for i in range(3) for j in range(2))
    assert g[2, 1, 2, 2] == pytest.approx(wanted)
    np.testing.assert_allclose(jb.GeneratingFunction.from_g(["u", "v"], g, r).f, f, atol=1e-12)


def test_g_holds_matrix_elements_and_F_a_coherent_mean():
    operator = x("u") ** 3 * n("v") + 2j * a("v")
    function = jb.GeneratingFunction.of(operator, size=4)
    roots = np.sqrt([math.factorial(i) * math.factorial(j) for i, j in np.ndindex(KEPT, KEPT)])
    low = function.g[:KEPT, :KEPT, :KEPT, :KEPT].reshape(KEPT**2, -1)
    np.testing.assert_allclose(low * np.outer(roots, roots), dense(operator), atol=1e-12)
    alpha = np.array([0.3 + 0.2j, -0.5j])
    mean = 2**0.5 * alpha[0].real
    wanted = (mean**3 + 1.5 * mean) * abs(alpha[1]) ** 2 + 2j * alpha[1]
    assert function.F(alpha.conj(), alpha) == pytest.approx(wanted)
    assert function.G(alpha.conj(), alpha) == pytest.approx(wanted * np.exp(np.vdot(alpha, alpha)))


def test_quadrature_order():
    # n = (p² + x² − 1)/2, and xp = px + i.
    np.testing.assert_allclose(
        jb.GeneratingFunction.of("n(u)").reorder(1j).f, [[-0.5, 0, 0.5], [0, 0, 0], [0.5, 0, 0]], atol=1e-15
    )
    np.testing.assert_allclose(jb.GeneratingFunction.of("x(u)*p(u)", 1j).f[:2, :2], [[1j, 0], [0, 1]], atol=1e-15)
    operator = adag("u") ** 2 * a("u") * p("v")
    for r in (1j, 2 + 1j):
        np.testing.assert_allclose(dense(jb.GeneratingFunction.of(operator, r).operator()), dense(operator), atol=1e-12)
