"""Small SBML documents, as text. By default A decays to B at the rate 0.5, in a volume of 2."""

import libsbml


def math(formula):
    text = libsbml.writeMathMLToString(libsbml.parseL3Formula(formula))
    return text[text.index("<math") :]


def element(tag, key, name, formula):
    return f'<{tag} {key}="{name}">{math(formula)}</{tag}>'


def algebraic(formula):
    return f"<algebraicRule>{math(formula)}</algebraicRule>"


def species(name, start, substance="false", boundary="false", more=""):
    return (
        f'<species id="{name}" compartment="V" {start} hasOnlySubstanceUnits="{substance}" '
        f'boundaryCondition="{boundary}" constant="false" {more}/>'
    )


def reaction(name, rate, count=1, fast="false", source="A", target="B"):
    ends = [
        f'<listOf{side}><speciesReference species="{end}" stoichiometry="{n}" constant="true"/>'
        f"</listOf{side}>"
        for side, end, n in (("Reactants", source, 1), ("Products", target, count))
    ]
    local = '<listOfLocalParameters><localParameter id="k" value="0.5"/></listOfLocalParameters>'
    return (
        f'<reaction id="{name}" reversible="true" fast="{fast}">{"".join(ends)}'
        f"<kineticLaw>{math(rate)}{local}</kineticLaw></reaction>"
    )


def document(**lists):
    parts = {
        "FunctionDefinitions": "",
        "Compartments": '<compartment id="V" size="2" spatialDimensions="3" constant="false"/>',
        "Species": species("A", 'initialConcentration="3"') + species("B", 'initialAmount="0"'),
        "Parameters": '<parameter id="k" value="7" constant="true"/>'
        '<parameter id="t" value="1" constant="false"/>',
        "InitialAssignments": "",
        "Rules": "",
        "Reactions": reaction("decay", "V*k*A"),
    } | lists
    body = "".join(f"<listOf{name}>{text}</listOf{name}>" for name, text in parts.items() if text)
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n<sbml level="3" version="1" '
        f'xmlns="http://www.sbml.org/sbml/level3/version1/core"><model>{body}</model></sbml>'
    )
