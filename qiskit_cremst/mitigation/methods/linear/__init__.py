r"""The linear method: unbiased for a true model, and a product over clusters shot by shot.

Under the setting s, cluster k has the POVM elements :math:`M^k_{s,o}`. A *dual* of the operator
:math:`O_k` is a table :math:`D_k` with

.. math:: \sum_{s,o} D_k(s, o) \, M^k_{s,o} = O_k .

The detector is a product over clusters, so for any state, entangled or not,

.. math::
    \langle \otimes_k O_k \rangle
        = \sum_{s} \mathbb{E} \Big[ \prod_k D_k(s_k, o_k) \Big| s \Big] ,
    \qquad s = (s_1, s_2, \ldots) .

Each expectation is replaced by the mean over the shots with those settings. This is the linear
inversion of Aasen et al., Phys. Rev. A 112, 022601 (2025), appendix "Necessity of connected noise
clusters". Ours are its application to the observable, so that no state is built, the duals of least
variance for whatever settings the data have, the plans that follow from them, and the error bars.

A *direct* cluster is classical, and its dual needs only the operator's natural setting. All others
are *general*, and their duals spread over several settings.

Designs are made in `method` and `sparse_dual`; duals in `cluster_view`, `term_dual` and `coverage`;
values and variances in `estimation`, `sums` and `pair_products`.
"""
