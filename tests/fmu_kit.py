"""Building fmu_kit.c into an FMU."""

import re
import subprocess
import zipfile
from pathlib import Path

import fmpy

SOURCE = Path(__file__).with_name("fmu_kit.c")
PARAMETER = 'causality="parameter" variability="fixed"'
# By value reference: the name, its type in FMI 2, its attributes, and those of its type.
VARIABLES = [
    ("x[1]", "Real", 'causality="output" initial="exact"', 'start="1"'),
    ("der(x)", "Real", "", 'derivative="{state}"'),
    ("plant.k", "Real", PARAMETER + ' description="Rate of decay"', 'start="1" unit="1/s"'),
    ("u", "Real", 'causality="input"', 'start="0"'),
    ("count", "Integer", PARAMETER, 'start="1"'),
    ("flag", "Boolean", PARAMETER, 'start="false"'),
    ("mode", "Enumeration", PARAMETER, 'start="1" declaredType="Mode"'),
    ("fault", "Integer", PARAMETER, 'start="0"'),
    ("plant.sum", "Real", 'causality="output"', ""),
    ("instances", "Integer", 'variability="discrete"', ""),
    ("steps", "Integer", 'variability="discrete"', ""),
]
ITEMS = '<Item name="slow" value="1"/><Item name="fast" value="2"/>'
TYPES_OF_FMI3 = {"Real": "Float64", "Integer": "Int32"}


def description(version, takes_any_step=True, experiment='stopTime="2"'):
    if version == 2:
        elements = [(f"w[{at}]", "Real", PARAMETER, f'start="{at + 2}"') for at in (1, 2)]
        variables = "".join(
            f'<ScalarVariable name="{name}" valueReference="{at}" {own}><{kind} {more}/>'
            "</ScalarVariable>"
            for at, (name, kind, own, more) in enumerate(VARIABLES + elements)
        ).format(state=1)
        types = f'<SimpleType name="Mode"><Enumeration>{ITEMS}</Enumeration></SimpleType>'
        structure = '<Derivatives><Unknown index="2"/></Derivatives>'
    else:
        variables = "".join(
            f'<{TYPES_OF_FMI3.get(kind, kind)} name="{name}" valueReference="{at}" {own} {more}/>'
            for at, (name, kind, own, more) in enumerate(VARIABLES)
        ).format(state=0)
        variables += f'<Float64 name="w" valueReference="11" {PARAMETER} start="3 4">'
        variables += '<Dimension start="2"/></Float64>'
        types = f'<EnumerationType name="Mode">{ITEMS}</EnumerationType>'
        structure = '<ContinuousStateDerivative valueReference="1"/>'
    token = "guid" if version == 2 else "instantiationToken"
    return f"""<fmiModelDescription fmiVersion="{version}.0" modelName="decay" {token}="decay">
        <ModelExchange modelIdentifier="decay"/>
        <CoSimulation modelIdentifier="decay"
            canHandleVariableCommunicationStepSize="{str(takes_any_step).lower()}"/>
        <TypeDefinitions>{types}</TypeDefinitions>
        <DefaultExperiment {experiment}/>
        <ModelVariables>{variables}</ModelVariables>
        <ModelStructure>{structure}</ModelStructure>
    </fmiModelDescription>"""


def compiled(version, folder, source=SOURCE, flags=()):
    """The library. Each function of the standard that the source lacks does nothing."""
    header = Path(fmpy.__file__).parent / "c-code" / f"fmi{version}Functions.h"
    names = re.findall(rf"^#define (fmi{version}\w+)", header.read_text(), re.M)
    stubs = "".join(f"__attribute__((weak)) int {name}() {{ return 0; }}\n" for name in names)
    (folder / "stubs.c").write_text(stubs)
    command = ["cc", "-shared", "-fPIC", f"-DFMI={version}", *flags, source, "stubs.c", "-lm"]
    subprocess.run([*command, "-o", "so"], cwd=folder, check=True)
    return (folder / "so").read_bytes()


def pack(path, version, library, **options):
    platform = fmpy.platform if version == 2 else fmpy.platform_tuple
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("modelDescription.xml", description(version, **options))
        if library:
            archive.writestr(f"binaries/{platform}/decay.so", library)
