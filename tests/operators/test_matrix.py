import numpy as np
import pytest
import scipy.sparse
import torch

import torchtomo as tt

DENSE = np.array([[1.0, 0, 2], [0, -3, 0]])


@pytest.mark.filterwarnings("ignore:Sparse CS")
@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        lambda matrix: matrix.astype(np.int8),
        scipy.sparse.coo_matrix,
        scipy.sparse.csc_array,
        scipy.sparse.lil_array,
        lambda matrix: torch.tensor(matrix).bfloat16(),
        lambda matrix: torch.tensor(matrix).to_sparse_coo(),
        lambda matrix: torch.tensor(matrix).to_sparse_csr(),
        lambda matrix: torch.tensor(matrix).to_sparse_csc(),
    ],
)
def test_takes_any_matrix(convert):
    A = tt.MatrixOperator(convert(DENSE))
    assert A(torch.tensor([1.0, 2, 3])).tolist() == [7, -6]
    assert A.T(torch.tensor([1.0, 2])).tolist() == [1, -6, 2]


def test_keeps_its_own_copy():
    matrix = scipy.sparse.csr_array(DENSE)
    A = tt.MatrixOperator(matrix)
    matrix.data[:] = 0
    A.to_sparse().values().zero_()
    assert A.row_sums().tolist() == [3, -3]


def test_norm_of_signed_and_of_zero_matrices():
    assert tt.MatrixOperator([[1, -1], [-1, 1]]).norm() == pytest.approx(2)
    assert tt.MatrixOperator(np.zeros((2, 2))).norm() == 0


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((DENSE, (2, 2)), ValueError, "holds 4 values, but the matrix has 3 columns"),
        ((DENSE, 3, 3), ValueError, "2 rows"),
        ((DENSE[0],), ValueError, r"\(rays, pixels\)"),
        ((DENSE * np.nan,), ValueError, "finite"),
        ((DENSE * 1j,), TypeError, "real numbers"),
    ],
)
def test_errors_name_their_cause(arguments, error, message):
    with pytest.raises(error, match=message):
        tt.MatrixOperator(*arguments)
