"""Which keywords and options are read, which are passed over, and why the others are refused."""

from pathlib import Path

from symjax.formats.abaqus.cards import Card, DeckError, DeckLine, plain
from symjax.formats.abaqus.element_types import SUPPORTED, element_type


def _words(text: str) -> set[str]:
    return {plain(word) for word in text.split(",")}


# The options of each keyword that is read. `A=B|C` allows those values, and `A` allows any.
_LOAD = "OP=MOD|NEW, AMPLITUDE, TIME DELAY, LOAD CASE=1|2, REAL, IMAGINARY"
_OPTIONS = {
    "PART": "NAME",
    "END PART": "",
    "ASSEMBLY": "NAME",
    "END ASSEMBLY": "",
    "INSTANCE": "NAME, PART",
    "END INSTANCE": "",
    "SYSTEM": "",
    "NODE": "NSET, INPUT, SYSTEM=R",
    "ELEMENT": "TYPE, ELSET, INPUT",
    "NSET": "NSET, ELSET, GENERATE, INSTANCE, INTERNAL, UNSORTED",
    "ELSET": "ELSET, GENERATE, INSTANCE, INTERNAL, UNSORTED",
    "SURFACE": "NAME, TYPE=ELEMENT|NODE, INTERNAL",
    "TRANSFORM": "NSET, TYPE=R|C",
    "ORIENTATION": "NAME, SYSTEM=RECTANGULAR|CYLINDRICAL|R|C, DEFINITION=COORDINATES",
    "MATERIAL": "NAME",
    "ELASTIC": "TYPE=ISO|ISOTROPIC|ORTHO|ORTHOTROPIC|ENGINEERING CONSTANTS|ANISO|ANISOTROPIC",
    "HYPERELASTIC": "NEO HOOKE, MOONEY-RIVLIN, YEOH, POLYNOMIAL, REDUCED POLYNOMIAL, N=1|2|3",
    "DENSITY": "",
    "DAMPING": "ALPHA, BETA",
    "SOLID SECTION": "ELSET, MATERIAL, ORIENTATION, OFFSET=0|0.|0.0",
    "SPRING": "ELSET, ORIENTATION",
    "DASHPOT": "ELSET, ORIENTATION",
    "MASS": "ELSET",
    "EQUATION": "INPUT, REMOVE, REMOVE ALL",
    "TIE": "NAME, POSITION TOLERANCE, ADJUST=YES|NO, TYPE=NODE TO SURFACE|SURFACE TO SURFACE, "
    "NO ROTATION, NO THICKNESS",
    "RIGID BODY": "NSET, ELSET, PIN NSET, TIE NSET, REF NODE, ROT NODE",
    "COUPLING": "CONSTRAINT NAME, REF NODE, SURFACE",
    "KINEMATIC": "",
    "KINEMATIC COUPLING": "REF NODE",
    "AMPLITUDE": "NAME, INPUT, TIME=STEP TIME|TOTAL TIME, VALUE=RELATIVE, SHIFTX, SHIFTY, SCALEX, "
    "SCALEY, DEFINITION=TABULAR|SMOOTH STEP|PERIODIC|EQUALLY SPACED, FIXED INTERVAL, BEGIN",
    "INITIAL CONDITIONS": "TYPE=VELOCITY|DISPLACEMENT|TEMPERATURE",
    "STEP": "NAME, NLGEOM=|YES|NO, PERTURBATION, INC, INCF, AMPLITUDE=STEP|RAMP, UNSYMM, "
    "EXTRAPOLATION, CONVERT SDI, SOLVER",
    "END STEP": "",
    "STATIC": "DIRECT, SOLVER",
    "FREQUENCY": "SOLVER, STORAGE, GLOBAL, CYCMPC, EIGENSOLVER, NORMALIZATION, SIM, "
    "ACOUSTIC COUPLING",
    "DYNAMIC": "DIRECT, ALPHA, EXPLICIT, SOLVER, NOHAF, HAFTOL, INITIAL, "
    "APPLICATION=TRANSIENT FIDELITY",
    "MODAL DYNAMIC": "SOLVER, DIRECT, DELTMX, STEADY STATE, CONTINUE=YES|NO",
    "STEADY STATE DYNAMICS": "SOLVER, HARMONIC=YES|NO, DIRECT, INTERVAL=EIGENFREQUENCY|RANGE, "
    "FREQUENCY SCALE=LINEAR|LOGARITHMIC, FRICTION DAMPING=NO",
    "MODAL DAMPING": "RAYLEIGH, MODAL=DIRECT, VISCOUS=RAYLEIGH|FRACTION OF CRITICAL DAMPING, "
    "DEFINITION=MODE NUMBERS",
    "BOUNDARY": f"{_LOAD}, TYPE=DISPLACEMENT",
    "CLOAD": _LOAD,
    "DLOAD": _LOAD,
    "DSLOAD": _LOAD,
}
OPTIONS = {
    plain(keyword): {x.partition("=")[0]: x.partition("=")[2] for x in _words(options)}
    for keyword, options in _OPTIONS.items()
}
MESH = _words(
    "PART, END PART, ASSEMBLY, END ASSEMBLY, INSTANCE, END INSTANCE, SYSTEM, NODE, ELEMENT, NSET, "
    "ELSET, SURFACE"
)
# These join or add to the cells, so a mesh without them is another body.
JOINING = _words(
    "SPRING, DASHPOT, MASS, EQUATION, TIE, RIGID BODY, COUPLING, KINEMATIC, KINEMATIC COUPLING"
)
PROPERTIES = _words(
    "ELASTIC, HYPERELASTIC, DENSITY, DAMPING, EXPANSION, CONDUCTIVITY, SPECIFIC HEAT, PLASTIC, "
    "DEFORMATION PLASTICITY, CREEP, USER MATERIAL, HYPERFOAM, VISCOELASTIC"
)
# A step with one of these computes nothing.
WITHOUT_RESULT = _words("MATRIX GENERATE, NO ANALYSIS")
# Output, settings of the solver, and properties that nothing reads without a keyword that is
# refused.
IGNORED = WITHOUT_RESULT | _words(
    "HEADING, PREPRINT, NODE PRINT, NODE FILE, NODE OUTPUT, EL PRINT, EL FILE, ELEMENT OUTPUT, "
    "OUTPUT, CONTACT PRINT, CONTACT FILE, CONTACT OUTPUT, FACE PRINT, SECTION PRINT, SECTION FILE, "
    "ENERGY PRINT, ENERGY FILE, ENERGY OUTPUT, MODAL PRINT, MODAL FILE, MODAL OUTPUT, MONITOR, "
    "PRINT, FILE FORMAT, FILE OUTPUT, TIME POINTS, MATRIX OUTPUT, ELEMENT MATRIX OUTPUT, CONTROLS, "
    "SOLVER CONTROLS, UNIT SYSTEM, PHYSICAL CONSTANTS, CONDUCTIVITY, SPECIFIC HEAT, EXPANSION, "
    "SURFACE INTERACTION, SURFACE BEHAVIOR, FRICTION, GAP CONDUCTANCE, BULK VISCOSITY"
)
# The feature that each refused keyword stands for. Those of the first table change the body itself.
_OF_BODY = {
    "shells": "SHELL SECTION, SHELL GENERAL SECTION, MEMBRANE SECTION, MEMBRANE, NODAL THICKNESS",
    "beams": "BEAM SECTION, BEAM GENERAL SECTION, NORMAL",
    "contact": "CONTACT PAIR, CONTACT, CONTACT INCLUSIONS, GAP, CLEARANCE",
    "cyclic symmetry": "CYCLIC SYMMETRY MODEL, SELECT CYCLIC SYMMETRY MODES",
    "generated meshes": "NGEN, NFILL, NCOPY, NMAP, ELGEN, ELCOPY",
    "other constraints": "MPC, DISTRIBUTING, DISTRIBUTING COUPLING, PRE-TENSION SECTION",
    "fluids": "FLUID SECTION",
}
_OF_ANALYSIS = {
    "plasticity": "PLASTIC, DEFORMATION PLASTICITY, CYCLIC HARDENING, CREEP, VISCO",
    "other materials": "USER MATERIAL, DEPVAR, HYPERFOAM, VISCOELASTIC",
    "heat": "HEAT TRANSFER, COUPLED TEMPERATURE-DISPLACEMENT, UNCOUPLED TEMPERATURE-DISPLACEMENT, "
    "TEMPERATURE, FILM, RADIATE, CFLUX, DFLUX",
    "fluids": "CFD, FLUID CONSTANTS, SPECIFIC GAS CONSTANT",
    "other procedures": "BUCKLE, COMPLEX FREQUENCY, SENSITIVITY, ELECTROMAGNETICS",
}
OF_BODY, OF_ANALYSIS = (
    {keyword: feature for feature, words in table.items() for keyword in _words(words)}
    for table in (_OF_BODY, _OF_ANALYSIS)
)


class Findings:
    """All that a deck asks for and does not get, to be told in one message."""

    def __init__(self) -> None:
        self.first: dict[str, DeckLine] = {}

    def add(self, what: str, line: DeckLine) -> None:
        self.first.setdefault(what, line)

    def screen(self, card: Card) -> None:
        """Note a keyword, or each of its options, that is neither read nor harmless."""
        if card.keyword in OPTIONS:
            self._screen_options(card)
        elif card.keyword == "RESTART":
            if "READ" in card.options:
                self.add("*RESTART, READ", card.head)
        elif card.keyword not in IGNORED:
            feature = OF_BODY.get(card.keyword) or OF_ANALYSIS.get(card.keyword)
            self.add(card.name + (f" ({feature})" if feature else ""), card.head)

    def _screen_options(self, card: Card) -> None:
        for option, value in card.options.items():
            allowed = OPTIONS[card.keyword].get(option)
            if allowed is None or (allowed and value not in allowed.split("|")):
                cells = card.head.text.upper().split(",")
                given = next((x for x in cells if plain(x).partition("=")[0] == option), option)
                self.add(f"{card.name}, {' '.join(given.split())[:60]}", card.head)

    @property
    def listed(self) -> tuple[str, ...]:
        return tuple(f"{what}, at {line}" for what, line in self.first.items())

    def raise_any(self, path: Path, remedy: str) -> None:
        if self.first:
            items = "".join(f"\n  {x}" for x in self.listed)
            raise DeckError(
                f"{path} uses what symjax does not support here:{items}\n{remedy}", self.listed
            )


def unsupported(cards: list[Card]) -> Findings:
    """Return the keywords, options and elements of a deck that `read_deck` cannot take."""
    findings = Findings()
    sectioned = {x.options.get("ELSET") for x in cards if x.keyword == "SOLIDSECTION"}
    for card in cards:
        findings.screen(card)
        if card.keyword == "ELEMENT":
            kind = element_type(name := card.required("TYPE"))
            # Gmsh writes the edges of a second-order mesh so, to mark their groups.
            marker = name == "T3D3" and card.options.get("ELSET") not in sectioned
            if kind is None or not (kind.family in SUPPORTED or marker):
                findings.add(
                    f"{name[:20]} elements" + (f" ({kind.family})" if kind else ""), card.head
                )
    return findings


def require_supported(path: Path, cards: list[Card]) -> None:
    remedy = "Replace these, or remove any that do not matter; or reduce the model's matrices."
    unsupported(cards).raise_any(path, remedy)
