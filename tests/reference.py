"""Plain NumPy versions of the algorithms, written from the formulas and sharing no code with lpvc."""

import functools
import itertools
import math

import numpy as np


def words_up_to(letters, length):
    return [word for k in range(length + 1) for word in itertools.product(range(letters), repeat=k)]


def with_constant(p, n):
    return np.column_stack([np.ones(n), np.empty((n, 0)) if p is None else p])


def word_moment(y, r, p, word):
    n, k = len(y), len(word)
    if k >= n:
        return np.zeros((y.shape[1], r.shape[1]))
    past = r[: n - k]
    for lag, letter in enumerate(word):
        if letter:
            past = past * p[lag : n - k + lag, letter - 1, None]
    return y[k:].T @ past / n


def word_moments(y, r, p, words):
    return np.array([word_moment(y, r, p, word) for word in words])


def polynomials(degrees, p_range, p):
    """For one sample, by the explicit sum for a Legendre polynomial."""
    z = [min(max((2 * v - low - high) / (high - low), -1), 1) for v, (low, high) in zip(p, p_range, strict=True)]

    def legendre(n, z):
        return sum(math.comb(n, k) * math.comb(n + k, k) * ((z - 1) / 2) ** k for k in range(n + 1))

    return np.array([math.prod(map(legendre, term, z)) for term in np.asarray(degrees).tolist()])


def run(model, u, p, *, e=None, y=None, x0=None, mus=None):
    """Simulate, or predict y. Returns the outputs and the last state, and adds each mu to the list `mus`."""
    n = len(next(signal for signal in (u, p, e, y) if signal is not None))
    u = np.empty((n, 0)) if u is None else u
    x = np.zeros(model.order) if x0 is None else np.array(x0, float)
    outputs = np.empty((n, model.C.shape[1]))
    for t, mu in enumerate(with_constant(p, n)):
        if g := model.scheduling_map:
            signals = np.tanh(g.W2 @ np.tanh(g.W1 @ np.concatenate([x, u[t], mu[1:]]) + g.b1) + g.b2)
            mu = np.concatenate([mu[: len(model.A) - len(signals)], signals])
        if g := model.polynomials:
            mu = np.append(1, polynomials(g.degrees, g.p_range, mu[1:]))
        clean = mu @ (model.C @ x + model.D @ u[t] + model.output_offset)[: len(mu)]
        noise = np.nan_to_num(y[t] - clean) if y is not None else 0 * clean if e is None else e[t]
        outputs[t] = clean if y is not None else clean + noise
        mu = np.concatenate([mu, [f((clean + noise)[f.output : f.output + 1])[0] for f in model.self_scheduling]])
        if mus is not None:
            mus.append(mu)
        x = mu @ (model.A @ x + model.B @ u[t] + model.K @ noise + model.state_offset)
    return outputs, x


def gain(A, G, C, T, m, iterations):
    m = np.asarray(m)[:, None, None]
    A, G = np.sqrt(m) * A, np.sqrt(m) * G
    seen, transposed = np.sqrt(m) * C.T, A.transpose(0, 2, 1)
    S = np.zeros(A.shape[1:])
    for _ in range(iterations):
        Q, moved = m * (T - C @ S @ C.T), A @ S
        cross = G - moved @ seen
        K = cross @ np.linalg.inv(Q)
        S = (moved @ transposed + K @ cross.transpose(0, 2, 1)).sum(axis=0)
    return K, Q, S


def ho_kalman(markov, rows, columns, letters):
    def hankel(middle):
        return np.array([[markov(c + middle + r)[i, j] for c, j in columns] for r, i in rows])

    inverse = np.linalg.inv(hankel(()))
    A = np.array([inverse @ hankel((s,)) for s in range(letters)])
    B = np.array([inverse @ np.array([markov((s, *r))[i] for r, i in rows]) for s in range(letters)])
    return A, B, np.array([markov(c)[:, j] for c, j in columns]).T


def simulate_plain(A, B, C, D, u, p):
    x, y = np.zeros(A.shape[1]), np.empty((len(u), len(C)))
    for t, mu in enumerate(with_constant(p, len(u))):
        y[t] = C @ x + D @ u[t]
        x = mu @ (A @ x + B @ u[t])
    return y


def algorithm_4(y, u, p, selection, noise_selection, m, input_covariance, noise, iterations, simulate=simulate_plain):
    """The deterministic (A, B, C, D) and the stochastic (A, K, C, Q)."""
    m, letters, inverse = np.asarray(m), p.shape[1] + 1, np.linalg.inv(input_covariance)
    markov = functools.cache(lambda word: word_moment(y, u, p, word) @ inverse / m[list(word)].prod())
    A, B, C = ho_kalman(markov, selection.rows, selection.columns, letters)
    D = markov(())
    s = y - simulate(A, B, C, D, u, p) if noise == "residual" else y
    weighted = [s, *(s * p[:, k, None] for k in range(letters - 1))]
    T = np.array([z.T @ z / len(y) / moment for z, moment in zip(weighted, m, strict=True)])
    if noise == "subtraction":
        operator = sum(m[k] * np.kron(A[k], A[k]) for k in range(letters))
        drive = sum(m[k] * B[k] @ input_covariance @ B[k].T for k in range(letters))
        S = np.linalg.solve(np.eye(len(operator)) - operator, drive.ravel()).reshape(drive.shape)
        T -= C @ S @ C.T + D @ input_covariance @ D.T

    @functools.cache
    def covariance(word):
        root = np.sqrt(m[list(word)].prod())
        value = word_moment(s, s, p, word) / root
        if noise == "subtraction":
            block = A[word[0]] @ S @ C.T + B[word[0]] @ input_covariance @ D.T
            for letter in word[1:]:
                block = A[letter] @ block
            value -= root * C @ block
        return value

    scaled, G, noise_C = ho_kalman(covariance, noise_selection.rows, noise_selection.columns, letters)
    noise_A = scaled / np.sqrt(m)[:, None, None]
    K, Q, _ = gain(noise_A, G, noise_C, T, m, iterations)
    return (A, B, C, D), (noise_A, K, noise_C, Q)


def basis_changes(entries, system):
    """A row for each way to change the state's basis, from the table of their terms."""
    (first, columns, signs, sources), numbers = entries.basis_changes, np.append(system.numbers(), 1)
    rows = np.zeros((len(first) - 1, len(entries)))
    np.add.at(rows, (np.repeat(np.arange(len(rows)), np.diff(first)), columns), signs * numbers[sources])
    return rows
