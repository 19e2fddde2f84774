"""Time CHOLMOD on a saved matrix. This runs alone, in any Python that has SciPy and scikit-sparse 0.4."""

import json
import sys
import timeit

import scipy.sparse
from sksparse.cholmod import analyze

if __name__ == "__main__":
    matrix = scipy.sparse.csc_matrix(scipy.sparse.load_npz(sys.argv[1]))
    factor = analyze(matrix, mode="supernodal")
    seconds = min(timeit.repeat(lambda: factor.cholesky_inplace(matrix), repeat=3, number=1))
    print(json.dumps([seconds, factor.logdet()]))
