"""Weighs the signs that a prompt is about natural science, medicine or engineering."""

from lmedge_predictors.features.sample import Sample, vocabulary

# Each of these is seldom used outside science.
_TERMS = vocabulary(
    "physics quantum photon photons proton protons neutron neutrons quark quarks boson atom atoms"
    " atomic ion ions ionic isotope isotopes velocity acceleration torque inertia friction kinetic"
    " entropy enthalpy adiabatic pendulum gravity relativity relativistic wavelength laser"
    " photoelectric hamiltonian lagrangian fission projectile buoyancy voltage resistor resistors"
    " ohm ohms volts ampere amperes coulomb diode transistor impedance inductance inductor"
    " amplifier dipole solenoid laminar reynolds nozzle airfoil viscosity convection conduction"
    " isentropic chemistry molar molarity mol moles ph solute aqueous covalent valence anion"
    " cation catalyst reagent reactant reactants titration redox oxidation benzene methane ethanol"
    " ammonia hydrogen nitrogen helium oxygen dioxide chloride sulfate nitrate hydroxide alkene"
    " alkane ketone aldehyde ester polymer h2o co2 nacl hcl naoh nmr biology dna rna mrna atp"
    " crispr gene genes genome genetic genetics allele alleles enzyme enzymes mitosis meiosis"
    " amino ribosome ribosomes bacteria bacterial bacterium organism organisms neuron neurons"
    " synapse membrane embryo gamete gametes hormone hormones insulin glucose antibody antibodies"
    " antigen pathogen receptor receptors mutation mutations artery arteries renal hepatic cardiac"
    " pulmonary thyroid pancreas cortex lymph tumor tumour syndrome diabetes asthma anatomy"
    " vaccine vaccines dosage ibuprofen aspirin paracetamol acetaminophen warfarin metformin mmhg"
    " astronomy galaxies supernova nebula redshift exoplanet asteroid comet orbit orbits orbital"
    " parallax eclipse tides tidal tectonic tectonics magma igneous sedimentary seismic erosion"
    " ozone volcanoes earthquakes kpa mpa kj joule joules kelvin newtons hz khz mhz ev mev gev nm"
    " btu psia lbm kva emf física química physique chimie physik chemie fisica chimica физика"
    " химия 物理 化学 量子 分子 原子 细胞 細胞 基因 chemist chlorine sulfur sulphur uranium argon kcal kmol"
    " angstrom angstroms amps bandwidth modulation antenna waveguide armature inductive capacitor"
    " resistive frictionless lenses concave nerves cranial cerebral adrenal pituitary cholesterol"
    " malnutrition pneumonia sepsis predation pollination chloroplast fungi glaciers sediment"
    " sediments weathering condensation"
)
# Each of these has an everyday use too, so it takes two of them.
_HINTS = vocabulary(
    "energy force forces mass particle particles wave waves frequency amplitude momentum pressure temperature heat"
    " thermal density gas gases liquid fluid vapor steam boiling melting equilibrium radiation nuclear nucleus"
    " spectrum spin lens mirror focal rays light beam charge charged current circuit resistance coil wire conductor"
    " signal magnet electric electrical generator motor turbine shaft load stress shear steel pipe flow diameter"
    " cylinder piston phase kg cm mm ml mg km atm psi rpm kw watts sec rad mathrm chemical reaction reactions"
    " compound compounds acid acids concentration mole bond bonds element elements carbon sodium calcium potassium"
    " iron copper metal dissolved solubility solvent mixture water cell cells cellular protein proteins species"
    " evolution offspring trait traits tissue tissues organ organs plant plants animals mammals ecosystem habitat"
    " predator dominant recessive virus viruses viral immune infection blood muscle muscles nerve nerves bone bones"
    " liver kidney lung lungs brain heart spinal vein gland skin abdominal patient patients disease diseases"
    " disorder symptoms diagnosis clinical acute chronic fever cancer serum dose drug drugs physician deficiency"
    " vitamin dietary anterior posterior lateral planet planets star stars galaxy sun solar moon moons lunar earth"
    " mars jupiter saturn venus universe telescope atmosphere climate rock rocks mineral minerals fossil volcano"
    " earthquake crust scientist scientists experiment radiant heated cooled tube rod collision angular vertical"
    " horizontal volt amp watt hydraulic nutrients cycle"
)
_STEM_CHARS, _ENDING_CHARS = 7, 5
_STEMS = vocabulary(
    "molecul electro magneti thermod isother gravita oscilla refract diffrac polariz capacit dielect semicon"
    " radioac ionizat stoichi hydroly hydroca phospho carboxy spectro photosy chlorop mitocho chromos nucleot"
    " nucleic eukaryo prokary cytopla phenoty genotyp heteroz homozyg metabol physiol immunol antibio pharmac"
    " neurotr cardiov vascula respira intesti hemoglo haemogl hyperte vertebr ventric epithel endocri astroph"
    " cosmolo geologi evapora aerodyn biochem microbi"
)
_ENDINGS = vocabulary(
    "ritis titis litis nitis hitis ditis citis gitis temia cemia nemia aemia lemia ctomy otomy cytes ocyte inoma"
    " plasm lasia rosis dosis mosis bosis tosis illin mycin azole tatin ethyl amide oxide oride erase inase idase"
    " ptide terol"
)
_PHRASES = ("m/s", "°c", "°f", "black hole", "speed of light", "natural selection", "periodic table", "half-life")
_PHRASE_WORDS = vocabulary("m c f hole holes light selection periodic half")
# A long text holds a few such words by chance.
_WORDS_PER_HINT = 45


def is_science(sample: Sample, *, looks_like_maths: bool) -> bool:
    """A word problem may count bacteria or planets, so it needs more signs."""
    words = sample.unique
    terms = len(words & _TERMS)
    hints = len(words & _HINTS)
    needed = 2 + len(words) // _WORDS_PER_HINT
    if looks_like_maths and not sample.choices:
        needed += 1 if terms else 2
    if 2 * terms + hints >= needed:
        return True
    # Stems and phrases are looked for last, since they cost several times as much as whole words.
    terms += len(
        [w for w in words if len(w) >= _STEM_CHARS and (w[:_STEM_CHARS] in _STEMS or w[-_ENDING_CHARS:] in _ENDINGS)]
    )
    if not words.isdisjoint(_PHRASE_WORDS):
        terms += any(phrase in sample.lowered for phrase in _PHRASES)
    return 2 * terms + hints >= needed
