"""Hands a reply to the grader that its answer key names."""

from collections.abc import Sequence
from dataclasses import dataclass

from lmedge_lab.graders.choice import grade_choice
from lmedge_lab.graders.code import grade_code
from lmedge_lab.graders.extraction import stated_answers, without_thinking
from lmedge_lab.graders.key import AnswerKey, Key
from lmedge_lab.graders.number import grade_number
from lmedge_lab.graders.similarity import Embed, grade_similarity
from lmedge_lab.graders.text import grade_text
from lmedge_predictors.request import ToolCall


@dataclass(frozen=True)
class Graders:
    embed: Embed | None = None
    allow_code: bool = False

    def can_grade(self, key: Key) -> bool:
        return {"similarity": self.embed is not None, "code": self.allow_code}.get(key.grader, True)

    async def grade(
        self, reply: str, key: Key, prompt: str = "", *, cut_off: bool = False, calls: Sequence[ToolCall] = ()
    ) -> bool:
        answer = without_thinking(reply)
        if not isinstance(key, AnswerKey):
            return key.accepts(answer, calls)
        if cut_off and key.grader in ("number", "choice", "text") and not any(stated_answers(answer)):
            # Its last words are wherever the cut fell, and right only by chance.
            return False
        match key.grader:
            case "number":
                return any(grade_number(answer, right, prompt) for right in key.right)
            case "choice":
                return any(grade_choice(answer, right, prompt) for right in key.right)
            case "text":
                return any(grade_text(answer, right, key.wrong) for right in key.right)
            case "similarity" if self.embed:
                return await grade_similarity(answer, key, self.embed)
            case "code" if self.allow_code:
                return await grade_code(answer, key)
        raise ValueError(f"the {key.grader} grader is not enabled")
