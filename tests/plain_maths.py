"""Formulas in plain Python, to check the tensor code against."""

import math

import numpy as np


def close(found, expected):
    np.testing.assert_allclose(found.detach(), expected, rtol=1e-4, atol=1e-6)


def softmax(values):
    return [math.exp(v) / sum(map(math.exp, values)) for v in values]


def plain_q(p):
    mass = [sum(column) for column in zip(*p, strict=True)]
    scaled = [[v / math.sqrt(m) for v, m in zip(row, mass, strict=True)] for row in p]
    return [[v / sum(row) for v in row] for row in scaled]


def plain_assignment(rows, centres):
    return [softmax([1 / (1 + math.dist(row, c) ** 2) for c in centres]) for row in rows]


def plain_cross_entropy(q, p):
    return -float(np.sum(np.array(q) * np.log(p))) / len(p)
