"""A model as an FMU: fmu.c, with the model's own program among its resources."""

import functools
import importlib.util
import io
import re
import shutil
import sys
import tempfile
import zipfile
from pathlib import Path

from mixed_studies import solver

CAN_BUILD = bool(shutil.which("cc") and importlib.util.find_spec("fmpy"))
FIRST_OUTPUT, FIRST_CURVE = 100, 200


@functools.cache
def library():
    import fmu_kit

    flags = [f'-DPYTHON="{sys.executable}"', f"-DTIME_STEP={solver.TIME_STEP}"]
    with tempfile.TemporaryDirectory() as folder:
        return fmu_kit.compiled(2, Path(folder), Path(__file__).with_name("fmu.c"), flags)


def inputs_of(model):
    """By value reference."""
    return model["inputs"] | {"seed": {}, "fidelity": {"choices": ()}}


def description(model):
    variables = []
    for at, (name, axis) in enumerate(inputs_of(model).items()):
        from_one = re.sub(r"\d+(?=])", lambda index: str(int(index[0]) + 1), name)
        kind = "String" if "choices" in axis else "Real"
        variables.append((from_one, at, 'causality="parameter" variability="fixed"', kind))
    for at, (name, output) in enumerate(model["outputs"].items()):
        first = FIRST_CURVE if output["curve"] else FIRST_OUTPUT
        variables.append((name, first + at, 'causality="output" initial="exact"', "Real"))
    elements = "".join(
        f'<ScalarVariable name="{name}" valueReference="{at}" {own}><{kind} start="0"/>'
        "</ScalarVariable>"
        for name, at, own, kind in variables
    )
    return f"""<fmiModelDescription fmiVersion="2.0" modelName="model" guid="model">
        <CoSimulation modelIdentifier="model" canHandleVariableCommunicationStepSize="true"/>
        <DefaultExperiment stopTime="1" stepSize="{solver.TIME_STEP}"/>
        <ModelVariables>{elements}</ModelVariables>
        <ModelStructure/>
    </fmiModelDescription>"""


def packed(model, program):
    """The bytes of the FMU, which are the same for the same model."""
    import fmpy

    files = {
        "modelDescription.xml": description(model),
        f"binaries/{fmpy.platform}/model.so": library(),
        "resources/model.py": program,
        "resources/solver.py": Path(solver.__file__).read_text(),
        "resources/inputs.txt": "\n".join(inputs_of(model)),
    }
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, each in files.items():
            archive.writestr(zipfile.ZipInfo(name), each)
    return content.getvalue()
