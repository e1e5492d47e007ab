import numpy as np
import scipy.sparse as sp
from numpy.testing import assert_allclose

from loosjax.sparse import matrices


def test_a_large_product_is_formed_in_pieces(monkeypatch):
    monkeypatch.setattr(matrices, "_PIECE", 20)
    rng = np.random.default_rng(0)
    matrix = matrices.canonical(sp.random_array((47, 30), density=0.1, rng=rng))
    dense = rng.normal(size=(3, 30)).T
    found = matrices.Pattern.of(matrix).multiply(matrix.data, dense)
    assert_allclose(found, matrix.toarray() @ dense, atol=1e-14)
    assert found.ctypes.data % 64 == 0
