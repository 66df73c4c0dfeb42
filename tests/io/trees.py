"""Records as trees of plain data, for the tests that look into them or damage them."""

import io

import torch

import torchrf as rf
from tests.io import released
from tests.io.released.own_code import EXTERNAL


def written(record):
    stream = io.BytesIO()
    torch.save(record, stream)
    return stream.getvalue()


def saved(item, **options):
    stream = io.BytesIO()
    rf.save(item, stream, **options)
    return stream.getvalue()


def load(content):
    return rf.load(io.BytesIO(content), external=EXTERNAL)


def record_of(content):
    return torch.load(io.BytesIO(content), weights_only=True)


def file_of(case, version):
    """One of the released files, or the same objects as they are written today."""
    content = released.stream(case, "saved.pt").getvalue()
    return content if version == 1 else saved(load(content), external=EXTERNAL)


def places(tree):
    """Every container in a tree, with each of its keys."""
    if isinstance(tree, dict | list):
        for key in tree if isinstance(tree, dict) else range(len(tree)):
            yield tree, key
            yield from places(tree[key])


def objects(record):
    return [holder for holder, key in places(record) if key == "class"]
