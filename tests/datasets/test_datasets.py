from pathlib import Path

import numpy as np
import pytest

from cvxcard import datasets
from cvxcard.errors import ModelError

ORLIB = Path(__file__).resolve().parents[3] / "shared" / "data" / "orlib"
PORT = "2\n .01 .2\n -.02 .5\n 1 1 1.000000\n 1 2 -.25\n 2 2 1.000000\n"
INDTRACK = "2\n2\n 100.5 101\n 102\n 10 11\n 12\n 20 21\n 22\n"
SAVED = {
    "plain": lambda text: text.encode(),
    "utf-8 mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "windows": lambda text: text.replace("\n", "\r\n").encode() + b"\x1a",
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "commas": lambda text: text.replace(" ", ",").encode(),
    "decimal commas": lambda text: text.replace(" ", ";").replace(".", ",").encode(),
    "hard spaces": lambda text: text.replace(" ", "\xa0").encode("cp1252"),
}


def saved(folder, data):
    path = folder / "data.txt"
    path.write_bytes(data)
    return path


def test_six_assets_have_the_published_minimum_variance_portfolio():
    mean, cov = datasets.six_assets()
    weights = np.linalg.solve(cov, np.ones(6))
    weights /= weights.sum()
    assert weights == pytest.approx([0.0961, 0.1168, 0.2625, 0.2140, 0.1429, 0.1677], abs=5e-5)
    assert np.sqrt(weights @ cov @ weights) == pytest.approx(0.1379, abs=5e-5)
    assert mean @ weights == pytest.approx(-0.0079, abs=5e-5)


def test_factor_market_is_seeded_and_forms_its_covariance_late():
    market = datasets.factor_market(30, 3, seed=4)
    assert market.loadings.shape == (30, 3)
    assert "cov" not in vars(market)
    expected = market.loadings @ market.loadings.T + np.diag(market.specific**2)
    np.testing.assert_allclose(market.cov, expected)
    assert np.array_equal(market.mean, datasets.factor_market(30, 3, seed=4).mean)
    assert not np.array_equal(market.mean, datasets.factor_market(30, 3, seed=5).mean)


def test_subset_regression_plants_k_coefficients_under_unit_noise():
    matrix, response, truth = datasets.subset_regression(200, 7)
    assert matrix.shape == (600, 200)
    assert np.count_nonzero(truth) == 7
    assert np.abs(truth).max() <= 1
    assert np.std(response - matrix @ truth) == pytest.approx(1, abs=0.1)


def test_sensing_rows_can_be_orthonormal():
    matrix, response = datasets.compressed_sensing(5, 12, orthonormal=True)
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(5), atol=1e-12)
    assert response.shape == (5,)


@pytest.mark.parametrize(
    "call",
    [
        lambda: datasets.factor_market(0),
        lambda: datasets.factor_market(5, 1.5),
        lambda: datasets.factor_market("5"),
        lambda: datasets.factor_market(5, seed=-1),
        lambda: datasets.subset_regression(3, 4),
        lambda: datasets.compressed_sensing(4, 3, orthonormal=True),
    ],
)
def test_bad_sizes_are_refused(call):
    with pytest.raises(ModelError, match="Give"):
        call()


@pytest.mark.parametrize("way", SAVED)
def test_files_are_read_however_they_were_saved(way, tmp_path):
    mean, cov = datasets.read_port(saved(tmp_path, SAVED[way](PORT)))
    assert list(mean) == [0.01, -0.02]
    np.testing.assert_allclose(cov, [[0.04, -0.025], [-0.025, 0.25]])
    benchmark, assets = datasets.read_indtrack(saved(tmp_path, SAVED[way](INDTRACK)))
    assert list(benchmark) == [100.5, 101, 102]
    assert assets.tolist() == [[10, 20], [11, 21], [12, 22]]


def test_indtrack_header_may_name_one_stock_too_few(tmp_path):
    path = saved(tmp_path, INDTRACK.replace("2\n2\n", "1 2\n", 1).encode())
    assert datasets.read_indtrack(path).assets.shape == (3, 2)


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (datasets.read_port, "", "is empty"),
        (datasets.read_port, "<html>", "line 1: '<html>'"),
        (datasets.read_port, INDTRACK, "line 2: expected the mean"),
        (datasets.read_port, PORT.replace("2\n", "3\n", 1), "line 4: expected the mean"),
        (datasets.read_port, PORT.replace("-.02", "nan"), "line 3: 'nan'"),
        (datasets.read_port, PORT.replace(" .5", " -.5"), "line 3: a standard deviation"),
        (datasets.read_port, PORT.replace("-.25", "-25"), "line 5: .* correlation -25"),
        (datasets.read_port, PORT.replace("1 2 -", "1 3 -"), "line 5: an asset's number"),
        (datasets.read_port, PORT.replace(" 1 2 -.25\n", ""), "line 5: .* 1 and 2 is missing"),
        (datasets.read_port, PORT + "2 1 .3", "line 7: .* another correlation"),
        (datasets.read_port, PORT[:10], "line 2: the file ends"),
        (datasets.read_indtrack, "31", "line 1: expected the numbers"),
        (datasets.read_indtrack, PORT, "line 2: the number of periods"),
        (datasets.read_indtrack, INDTRACK.replace("11", "0"), "line 5: a price is 0"),
        (datasets.read_indtrack, INDTRACK.replace("11", "1l"), "line 5: '1l'"),
        (datasets.read_indtrack, INDTRACK.replace("11", "11 11"), "line 5: prices are missing"),
    ],
)
def test_a_damaged_file_is_refused_by_line(read, text, message, tmp_path):
    with pytest.raises(ModelError, match=message):
        read(saved(tmp_path, text.encode()))


@pytest.mark.skipif(not ORLIB.exists(), reason="needs OR-Library's files")
def test_or_library_files():
    mean, cov = datasets.read_port(ORLIB / "port1.txt")
    assert (len(mean), mean[0]) == (31, 0.001309)
    assert cov[0, 1] == pytest.approx(0.562289 * 0.043208 * 0.040258)
    assert datasets.read_indtrack(ORLIB / "indtrack1.txt").assets.shape == (291, 31)
    assert datasets.read_indtrack(ORLIB / "indtrack7.txt").assets.shape == (291, 1319)
