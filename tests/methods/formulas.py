"""The six methods' formulas with their default parameters, as plain NumPy and nothing of fvi.

Each takes F, the projection P, the inner product and two starts, and yields (xₙ₊₁, w, y, λₙ).
"""

from itertools import count
from math import sqrt

from scipy.optimize import brentq


def onto_half_space(v, normal, y, dot):
    excess = dot(normal, v - y)
    return v - excess / dot(normal, normal) * normal if excess > 0 else v


def step_r(lam, mu, growth, r, g, dot):
    gg = dot(g, g)
    return min(mu * sqrt(dot(r, r) / gg), lam + growth) if gg else lam + growth


def step_y(lam, mu, growth, w, y, z, g, dot):
    r, e = w - y, z - y
    c = dot(g, e)
    return min(mu * (dot(r, r) + dot(e, e)) / (2 * c), lam + growth) if c > 0 else lam + growth


def damped(theta, epsilon, move, dot):
    distance = sqrt(dot(move, move))
    return min(theta, epsilon / distance) if distance else theta


def inertial_projection_contraction(F, P, dot, previous, x):
    lam = 1.0
    for n in count(1):
        w = x + 0.1 * (x - previous)
        Fw = F(w)
        y = P(w - lam * Fw)
        r, g = w - y, Fw - F(y)
        d = r - lam * g
        dd = dot(d, d)
        previous, x = x, w - (dot(r, d) / dd if dd else 0) * d
        yield x, w, y, lam
        lam = step_r(lam, 0.5, n**-1.5, r, g, dot)


def multi_parameter_projection(F, P, dot, previous, x, adaptive=False, G=lambda x: x):
    lam = 1.0
    for n in count(1):
        w, Fw, pull = x, F(x), n**-0.9 * G(x)
        lam = lam if adaptive else 1.0
        while True:
            before = w - lam * (Fw + pull)
            y = P(before)
            Fy = F(y)
            r, g = w - y, Fw - Fy
            if adaptive or lam * sqrt(dot(g, g)) <= 0.5 * sqrt(dot(r, r)):
                break
            lam *= 0.5
        d = r - lam * g
        dd = dot(d, d)
        beta = min(1, dot(r, d) / dd) if dd else 1
        x = onto_half_space(w - beta * lam * (Fy + pull), before - y, y, dot)
        yield x, w, y, lam
        if adaptive:
            lam = step_r(lam, 0.5, n**-1.1, r, g, dot)


def mann_subgradient_extragradient(F, P, dot, previous, x):
    lam = 4.0
    for n in count(1):
        alpha, move = 1 / (n + 1), x - previous
        beta = 0.9 * (1 - alpha)
        w = x + damped(0.3, alpha**2, move, dot) * move
        Fw = F(w)
        y = P(w - lam * Fw)
        r, g = w - y, Fw - F(y)
        d = r - lam * g
        dd = dot(d, d)
        eta = max(dot(r, d) / dd, 0) if dd else 0
        previous, x = x, (1 - alpha - beta) * w + beta * (w - eta * d)
        yield x, w, y, lam
        lam = step_r(lam, 0.8, alpha**2, r, g, dot)


def inertial_hyperplane(F, P, dot, previous, x, as_printed=False):
    while True:
        w = x + 0.2 * (x - previous)
        w = w if as_printed else P(w)
        r = w - P(w - F(w))
        rr = dot(r, r)
        for m in count():
            y = w - 0.8**m * r
            Fy = F(y)
            if dot(Fy, r) >= 0.5 * rr / 2:
                break
        previous = x
        x = onto_half_space(w, Fy, y, dot) if as_printed else onto_both(w, Fy, y, P, dot)
        yield x, w, y, 0.8**m


def onto_both(w, normal, y, P, dot):
    def height(s):
        return dot(normal, P(w - s * normal) - y)

    reach = dot(normal, w - y) / dot(normal, normal)
    while height(reach) > 0:
        reach *= 2
    return P(w - brentq(height, 0, reach, xtol=1e-300, rtol=1e-12) * normal)


def minimum_norm_subgradient_extragradient(F, P, dot, previous, x):
    lam = 0.5
    for n in count(1):
        gamma, move = 1 / (n + 1), x - previous
        w = (1 - gamma) * (x + damped(0.5, gamma**2, move, dot) * move)
        Fw = F(w)
        before = w - lam * Fw
        y = P(before)
        Fy = F(y)
        previous, x = x, onto_half_space(w - lam * Fy, before - y, y, dot)
        yield x, w, y, lam
        lam = step_y(lam, 0.5, n**-2, w, y, x, Fw - Fy, dot)


def relaxed_inertial_subgradient_extragradient(F, P, dot, previous, x):
    lam = 1.0
    for n in count(1):
        w = x + 0.1 * (x - previous)
        Fw = F(w)
        before = w - lam * Fw
        y = P(before)
        Fy = F(y)
        z = onto_half_space(w - lam * Fy, before - y, y, dot)
        previous, x = x, 0.55 * x + 0.45 * z
        yield x, w, y, lam
        lam = step_y(lam, 0.5, n**-2, w, y, z, Fw - Fy, dot)


BY_NAME = {
    formula.__name__.replace("_", "-"): formula
    for formula in (
        inertial_projection_contraction,
        multi_parameter_projection,
        mann_subgradient_extragradient,
        inertial_hyperplane,
        minimum_norm_subgradient_extragradient,
        relaxed_inertial_subgradient_extragradient,
    )
}
