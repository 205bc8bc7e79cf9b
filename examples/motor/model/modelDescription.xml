<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="2.0" modelName="motor" guid="mfray-motor-1"
    description="A DC motor with viscous and dry friction" variableNamingConvention="structured">
  <CoSimulation modelIdentifier="motor" canHandleVariableCommunicationStepSize="true"
      canNotUseMemoryManagementFunctions="true">
    <SourceFiles><File name="motor.c"/></SourceFiles>
  </CoSimulation>
  <UnitDefinitions>
    <Unit name="V"/><Unit name="A"/><Unit name="rad/s"/><Unit name="Ohm"/><Unit name="H"/>
    <Unit name="N.m/A"/><Unit name="kg.m2"/><Unit name="N.m.s"/><Unit name="N.m"/>
  </UnitDefinitions>
  <DefaultExperiment startTime="0" stopTime="0.6" stepSize="0.002"/>
  <ModelVariables>
    <ScalarVariable name="voltage" valueReference="0" causality="input">
      <Real start="0" unit="V"/>
    </ScalarVariable>
    <ScalarVariable name="coil.current" valueReference="1" causality="output" initial="exact">
      <Real start="0" unit="A"/>
    </ScalarVariable>
    <ScalarVariable name="shaft.speed" valueReference="2" causality="output" initial="exact">
      <Real start="0" unit="rad/s"/>
    </ScalarVariable>
    <ScalarVariable name="coil.R" valueReference="3" causality="parameter" variability="fixed"
        description="Resistance">
      <Real start="1" unit="Ohm"/>
    </ScalarVariable>
    <ScalarVariable name="coil.L" valueReference="4" causality="parameter" variability="fixed"
        description="Inductance">
      <Real start="0.01" unit="H"/>
    </ScalarVariable>
    <ScalarVariable name="coil.k" valueReference="5" causality="parameter" variability="fixed"
        description="Torque constant">
      <Real start="0.05" unit="N.m/A"/>
    </ScalarVariable>
    <ScalarVariable name="shaft.J" valueReference="6" causality="parameter" variability="fixed"
        description="Moment of inertia">
      <Real start="1e-4" unit="kg.m2"/>
    </ScalarVariable>
    <ScalarVariable name="shaft.b" valueReference="7" causality="parameter" variability="fixed"
        description="Viscous friction">
      <Real start="1e-4" unit="N.m.s"/>
    </ScalarVariable>
    <ScalarVariable name="shaft.dry" valueReference="8" causality="parameter" variability="fixed"
        description="Dry friction">
      <Real start="0.01" unit="N.m"/>
    </ScalarVariable>
  </ModelVariables>
  <ModelStructure>
    <Outputs><Unknown index="2" dependencies=""/><Unknown index="3" dependencies=""/></Outputs>
  </ModelStructure>
</fmiModelDescription>
