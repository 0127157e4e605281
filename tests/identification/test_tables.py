"""Frequency responses in the estimators, in `read` and in `validate`."""

import changing
import numpy as np
import pytest

import lpvc

HERTZ = np.geomspace(5, 100, 60)
LAG = lpvc.Model([[[0.7]], [[0.1]]], [[1.0, 0.5]], [[1], [-2]], [[0, 0], [0, 1]], output_offset=[300, 0], dt=0.1)


def lag_tables(seed=0, gain=1.0, noise=0.01, points=(-1, 0, 1), **options):
    """With two inputs and outputs, up to the Nyquist frequency."""
    rng, hertz = np.random.default_rng(seed), np.linspace(0, 5, 41)
    z, tables = np.exp(0.2j * np.pi * hertz)[:, None, None], []
    for p in points:
        exact = gain * (LAG.C[0] @ LAG.B[0] / (z - 0.7 - 0.1 * p) + LAG.D[0])
        errors = noise * rng.normal(size=(*exact.shape, 2)) @ [1, 1j] / np.sqrt(2)
        tables.append(lpvc.FrequencyResponse(hertz, exact * (1 + errors), p, 0.1, **options))
    return tables


@pytest.mark.parametrize("number", [0, 9])
def test_identify_finds_the_modes_between_the_points(number, tmp_path):
    plant = changing.structure(number)
    fit = lpvc.identify(tables := plant.tables(np.random.default_rng(number), HERTZ))
    assert fit.order == plant.order and not (fit.model.K.any() or fit.model.output_offset.any())
    for p in (1200, 2000, 2800):
        assert np.sort(fit.model.modes(p).frequencies) == pytest.approx(plant.frequencies(p), rel=0.01)
    fit.save(tmp_path / "fit.json")
    result = lpvc.validate(fit := lpvc.load(tmp_path / "fit.json"), tables)
    assert result.passed and result.error == pytest.approx([0.01] * 6, rel=0.4) and "p1 = 1400" in str(result)
    dots = result.plot()[0, 0].lines[1]
    assert dots.get_ydata() == pytest.approx(20 * np.log10(np.abs(tables[0].response.ravel())))
    with pytest.raises(lpvc.IdentificationError, match="knows neither the noise"):
        fit.tracker()


def test_a_grey_box_has_the_estimate_and_the_errors_of_least_squares_on_the_table():
    from scipy.optimize import least_squares

    def equations(p, hertz, damping):
        rate = 2 * np.pi * hertz
        return [[0, rate], [-rate, -2 * damping * rate]], [[0], [rate]], [[1, 0]], [[0]]

    def response(hertz, damping):
        return 1 / (1 + 2j * damping * lines / hertz - (lines / hertz) ** 2)

    rng, lines = np.random.default_rng(0), np.arange(1.0, 61)
    sizes = np.abs(response(20, 0.05)) * np.where(lines % 2, 0.3, 0.03)
    measured = response(20, 0.05) + sizes * (rng.normal(size=(60, 2)) @ [1, 1j])
    table = lpvc.FrequencyResponse(lines, measured, variance=2 * sizes**2)
    fit = lpvc.identify_grey_box(table, equations, {"hertz": 15, "damping": 0.2})
    best = least_squares(lambda v: ((response(*v) - measured) / sizes).view(float), [20, 0.05])
    errors = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    assert np.abs(([*fit.parameters.values()] - best.x) / errors).max() < 0.7
    assert [*fit.standard_errors.values()] == pytest.approx(errors, rel=0.35)


def test_refine_takes_the_gain_from_the_tables_and_keeps_the_level():
    fit = lpvc.refine(LAG, lag_tables(gain=1.2))
    assert fit.model.dc_gain(0.5) == pytest.approx(1.2 * LAG.dc_gain(0.5), rel=0.01)
    assert fit.model.simulate(np.zeros((99, 2)), np.zeros(99))[-1] == pytest.approx([300, 0], abs=0.02)
    assert not lpvc.validate(LAG, lag_tables(gain=1.2)).passed and lpvc.validate(LAG, lag_tables()).passed


def test_a_low_coherence_takes_the_weight_off_spoilt_lines():
    coherence = np.where(np.arange(41) % 8 < 2, 0.3, 0.999)
    noise = 0.3 * np.sqrt(1 / coherence - 1)[:, None, None, None]
    tables = lag_tables(noise=noise, coherence=np.column_stack([coherence] * 2))
    assert lpvc.identify(tables).model.dc_gain(0.5) == pytest.approx(LAG.dc_gain(0.5), rel=0.01)


@pytest.mark.filterwarnings("ignore:.* is empty, and is read as a missing sample")
@pytest.mark.parametrize("form", ["real-imaginary", "decibel-degree"])
def test_read_takes_an_analysers_file(form, tmp_path):
    """Swept downward from a line at zero, with decimal commas, a row of units, and an empty row after each sweep."""
    tables, lines = (
        changing.structure(0).tables(np.random.default_rng(0), HERTZ, 2),
        ["rpm;f;a;b;coh", "1/min;Hz;dB;deg;-"],
    )
    for table in tables:
        G = table.response.ravel()
        pair = (G.real, G.imag) if form == "real-imaginary" else (20 * np.log10(np.abs(G)), np.angle(G, True) + 360)
        rows = [(0.0, 1.0, 0.0), *np.column_stack([HERTZ, *pair])[::-1].tolist()]
        lines += [";".join(map(repr, (table.p.item(), *row, 0.9))).replace(".", ",") for row in rows] + [";;;;"]
    (path := tmp_path / "frf.csv").write_text("\r\n".join(lines), encoding="utf-8-sig")
    found = lpvc.read(path, frequency="f", y=["a", "b"], form=form, p="rpm", coherence="coh")
    for ours, theirs in zip(found, tables, strict=True):
        assert ours.response == pytest.approx(theirs.response) and ours.p == theirs.p and ours.p_names == ("rpm",)
        assert (ours.coherence == 0.9).all()
    for options, message in (
        ({"y": ["a", "b"], "form": form}, "comes twice"),
        ({"y": "a", "form": form, "p": "rpm"}, "two columns for each output"),
        ({"y": ["a", "b"], "p": "rpm"}, "decibel-degree"),
    ):
        with pytest.raises(lpvc.DataError, match=message):
            lpvc.read(path, frequency="f", **options)


def test_bad_tables_are_refused():
    table, ones = lag_tables()[0], np.full(60, 1j)
    for call, message in (
        (lambda: lpvc.FrequencyResponse(HERTZ, np.abs(ones)), "no phase"),
        (lambda: lpvc.FrequencyResponse(HERTZ, ones[1:]), "has shape"),
        (lambda: lpvc.FrequencyResponse(HERTZ, ones * np.nan), "at 5 is not finite"),
        (lambda: lpvc.FrequencyResponse(HERTZ, ones, coherence=np.full(60, 99)), "from 0 to 1"),
        (lambda: lpvc.identify(lpvc.FrequencyResponse(HERTZ, ones, dt=0.01)), "Nyquist"),
        (lambda: lpvc.identify(lpvc.FrequencyResponse(np.geomspace(1e-3, 1e4, 60), ones)), "too low"),
        (lambda: lpvc.identify([table, lpvc.Data(HERTZ)]), "cannot be mixed"),
        (lambda: lpvc.identify(table, at_rest=True), "at_rest has no meaning"),
        (lambda: lpvc.validate(LAG, lpvc.FrequencyResponse(HERTZ, ones)), "but the model has"),
    ):
        with pytest.raises(lpvc.DataError, match=message):
            call()
