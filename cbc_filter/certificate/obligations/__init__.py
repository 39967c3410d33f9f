"""Every polynomial inequality that a certificate must prove. docs/theory/guarantee.md derives the theorem from them.

With barrier B, controller k, certified set C = {B >= 0}, and `tolerance` the most by which the input that is
applied can differ from k(true state), through rounding and noise:

    box           1 - z_i^2 > 0                                          on C
    reach         reach^2 - |y|^2 > 0                                    on C
    safe          s > 0, for each inequality s >= 0 of the safe set      on C
    initial       B > 0                                                  on the initial set
    input         a @ k + b - |a| @ tolerance > 0, for each limit        on C
    noise         noise_l > sum_i eta_i |dk_l/dz_i|                      near C

For a differential equation, s in [0, 1] is the part of the period gone by, and the held input is written
k + s * drift + hold_axes @ e with |e_l| <= e0_l + s * E_l:

    barrier       grad B @ velocity > 0, at s = 0 and s = 1              on B = 0
    hold          E_l > |de_l/ds|, by Bernstein coefficients in s        on C

For an update map:

    step          B(next state of the model under k) > mu                on C
    landing       mu + grad B @ error > 0, for each error of a step      on 0 <= B <= mu

`sets` writes the first six, `flow` the next two and `update` the last two. `uncertain` covers the terms that are only
known to be bounded. The checker calls this code with exact polynomials, and the search with symbolic ones.
"""

from typing import cast

from cbc_filter.certificate.obligations import flow, sets, update
from cbc_filter.certificate.obligations.statement import AnyPolynomial, Candidate, ClosedLoop, Kind, Obligation
from cbc_filter.certificate.setting import Setting

__all__ = ["Candidate", "Kind", "Obligation", "obligations"]


def obligations(setting: Setting, candidate: Candidate[AnyPolynomial]) -> list[Obligation[AnyPolynomial]]:
    loop = ClosedLoop(setting, candidate)
    listed = [*sets.containment(loop), *sets.inputs(loop), *sets.noise(loop)]
    listed += update.obligations(loop) if setting.discrete else flow.obligations(loop)
    return cast(list[Obligation[AnyPolynomial]], listed)  # arithmetic with a candidate's polynomials gives their type
