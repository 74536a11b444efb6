"""Differentiates a membership probability by the photometry. Takes a run folder."""

import sys

import miectorch

result = miectorch.load(sys.argv[1])
doubtful = abs(result.members["p_member"] - 0.5).argmin()
inputs = result.tensors(result.catalog.take([doubtful]))
inputs["photometry"].requires_grad_()
result.module().probability(**inputs).sum().backward()
for name, slope in zip(result.model.features.photometry, inputs["photometry"].grad[0]):
    print(f"dp/d({name}) = {slope:+.2f} per mag")
