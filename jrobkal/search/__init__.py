"""Finding outliers with the whole series in hand, by a few Kalman smoothing passes.

A **candidate shock** is an error in one coordinate of one reading, or a jump of the state in one
direction at one step. A shock that is **on** adds ``N(0, X)`` there. Given which shocks are on, the
model is Gaussian. The forward and the backward pass then give the score ``u`` and the information
``D`` of every candidate (``scores.py``; de Jong and Penzer 1998, Diagnosing shocks in time series).
Turning on a set ``S`` changes the log-likelihood by exactly

    ½ u' (X⁻¹ + D)⁻¹ u − ½ log det(I + X D),        all restricted to S.

The prior (``prior.py``) makes shocks rare, heavy-tailed, and more likely next to each other.

1. **Search.** In each block of four steps, turn off up to two shocks and turn on the best none, one
   or two (``moves.py``). That also moves a jump, or trades it for a bad reading. Only the blocks
   that gain most in their neighborhood act, since one outlier makes its neighbors look odd too.
   Jumps that cancel become a burst of bad readings (``bursts.py``). Repeat until nothing changes.
2. **Average.** Go on, but pick each block's move by its probability, as a Gibbs sampler does. A
   fixed low-discrepancy sequence takes the place of random numbers. The result is the mixture of
   these passes, so its bands include the doubt about each shock (``sweeps.py``).
"""
