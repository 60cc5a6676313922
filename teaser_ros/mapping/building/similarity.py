"""Which clouds look alike, from one descriptor for each: the VLAD (Jégou et al.) of its FPFH."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from ...budget import Budget
from ...clouds.downsample import evenly
from ...clouds.prepared import PreparedCloud

_WORDS, _TRAINING_SAMPLES, _TRAINING_STEPS = 64, 10_000, 4
_DESCRIPTORS = 1500  # of each cloud


def sample_descriptors(cloud: PreparedCloud, threads: int) -> Array:
    descriptors = cloud.features(True, threads, Budget()).descriptors
    return descriptors[evenly(len(descriptors), _DESCRIPTORS)]


def similarities(descriptors: Sequence[Array]) -> Array:
    """(K, K) cosines, from each cloud's sample. The words are learnt from these very clouds."""
    from scipy.cluster.vq import kmeans2, vq

    share = _TRAINING_SAMPLES // len(descriptors) + 1
    training = np.vstack([each[evenly(len(each), share)] for each in descriptors])
    if not len(training):
        return np.zeros((len(descriptors), len(descriptors)))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")
        words = kmeans2(training, training[evenly(len(training), _WORDS)], _TRAINING_STEPS, minit="matrix")[0]
    sums = np.zeros((len(descriptors), *words.shape), np.float32)
    for total, each in zip(sums, descriptors, strict=True):
        if len(each):
            nearest = vq(each, words)[0]
            np.add.at(total, nearest, each - words[nearest])
    vectors = (np.sign(sums) * np.sqrt(np.abs(sums))).reshape(len(sums), -1)
    vectors -= vectors.mean(axis=0)
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-12
    return vectors @ vectors.T
