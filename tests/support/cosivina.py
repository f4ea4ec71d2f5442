"""The records of a cosivina file."""


def element(label, kind, parameters, *inputs):
    reads = [
        {"label": name.split(":")[0], "component": [*name.split(":"), "output"][1]}
        for name in inputs
    ]
    empty = {"_ArrayType_": "double", "_ArraySize_": [0, 0], "_ArrayData_": None}
    listed = reads if len(reads) > 1 else [*reads, empty][0]
    return {
        "label": label,
        "class": kind,
        "param": parameters,
        "nInputs": len(reads),
        "input": listed,
    }
