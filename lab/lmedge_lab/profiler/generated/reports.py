"""Reports of a trial, to be summarized with their facts intact."""

from random import Random

from lmedge_lab.graders.facts import FactsKey, ReplicaMessage
from lmedge_lab.profiler.generated.vocabulary import CITIES, NAMES
from lmedge_lab.profiler.question import Question

_TRIALS = ("a new booking system", "a new shop layout", "a new delivery route", "a new staff rota", "a new help desk")
_SUBJECTS = ("complaints", "sales", "delays", "refunds", "visits", "repairs")
# None of these holds a figure or a word of rising or falling.
_FILLERS = (
    "The idea had first been put forward at a staff meeting in the spring.",
    "Everyone who took part was given an afternoon of training beforehand.",
    "Notices at the entrance told customers what was going on and why.",
    "The weather was ordinary for the time of year, and no holiday got in the way.",
    "Records were kept by hand at first, and later typed into a spreadsheet.",
    "The team met every Friday to talk about how the week had gone.",
    "A neighbouring branch lent some furniture and a spare printer.",
    "The authors thank the front desk for its patience during the work.",
    "Copies of the forms that were used can be had from the main office.",
)


def report_summary(chance: Random, level: int) -> Question:
    leader, deputy = chance.sample(NAMES, 2)
    city, cost = chance.choice(CITIES), chance.randrange(1_100, 9_900, 50)
    # Above twenty, because a writer may spell a smaller number out.
    days, staff, draft, *percents = chance.sample(range(21, 80), 6)
    subjects = chance.sample(_SUBJECTS, (1, 1, 2, 3)[level - 1])
    findings = [ReplicaMessage(subject, chance.random() < 0.5, percents.pop()) for subject in subjects]
    facts = [f"During the trial, {subject} {_verb(rose)} by {percent}%." for subject, rose, percent in findings]
    asked, details = [f"the change in {subject}" for subject in subjects], []
    if level > 1:
        facts.insert(0, f"Managers had expected {subjects[0]} to {'fall' if findings[0].rose else 'rise'}.")
        facts.append(f"The trial cost {cost} euros.")
        asked, details = [*asked, "the cost"], [str(cost)]
    if level > 2:
        facts.insert(0, f"It ran for {days} days with {staff} staff, and was led by {leader} with help from {deputy}.")
        asked, details = [*asked, "who led it"], [*details, leader]
    if level > 3:
        facts.append(f"An earlier draft said that {subjects[1]} {_verb(not findings[1].rose)} by {draft}%, in error.")
    fillers = chance.sample(_FILLERS, (5, 5, 5, 7)[level - 1])
    # The last fact follows all the fillers but one, so that the report's opening alone is never a right summary.
    body = fillers[:-1]
    for place, fact in enumerate(facts[:-1]):
        body.insert(min(2 * place + 1, len(body)), fact)
    report = " ".join([f"The {city} branch has tried {chance.choice(_TRIALS)}.", *body, facts[-1], fillers[-1]])
    most_words = (35, 40, 45, 45)[level - 1]
    task = f"Summarize the report below in at most {most_words} words. State {_listed(asked)}, with the figures."
    task += " Give no other figures." if level > 2 else ""
    key = FactsKey(tuple(findings), tuple(details), most_words)
    return Question(f"{task}\n\nReport: {report}", key)


def _verb(rose: bool) -> str:
    return "rose" if rose else "fell"


def _listed(items: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(items[:-1]), items[-1])))
