"""Whether the manifold attracts along the whole reduced path, between the samples too.

tube         a box round each stretch of the path
comparison   the test that keeps eigenvalues off a line
written      bounds on the layer's spectrum over such boxes, without strata
stratified   the same with strata, in O(cells)
coordinates  those in which each layer is bounded
survey       samples, made finer until every stretch is decided
"""
