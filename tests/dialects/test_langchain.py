"""Chat through LangChain's ChatOpenAI."""

import pytest
from langchain_core.messages import HumanMessage
from langchain_core.tools import tool
from langchain_openai import ChatOpenAI
from openai import DefaultAsyncHttpxClient
from pydantic import BaseModel

from lmedge_lab.standin import Answer


class Port(BaseModel):
    name: str


class Voyage(BaseModel):
    """Where a ship goes."""

    days: int
    to: Port


@tool
def tide(port: str) -> str:
    """High water time"""
    return f"06:10 in {port}"


@pytest.fixture
async def model(rig):
    async with DefaultAsyncHttpxClient() as http:
        yield ChatOpenAI(model="auto", base_url=f"{rig.url}/v1", api_key="any", max_retries=0, http_async_client=http)


@pytest.mark.parametrize("stream", [False, True])
async def test_a_tool_round_trip(rig, model, stream):
    rig.node.script(Answer(tool_calls=[("tide", {"port": "Oslo"})]), Answer("At ten past six."))
    with_tools, messages = model.bind_tools([tide]), [HumanMessage("When is high water in Oslo?")]
    call = await with_tools.ainvoke(messages, stream=stream)
    assert [(each["name"], each["args"]) for each in call.tool_calls] == [("tide", {"port": "Oslo"})]
    answer = await with_tools.ainvoke([*messages, call, tide.invoke(call.tool_calls[0])], stream=stream)
    assert answer.content == "At ten past six."
    assert answer.response_metadata["model_name"] == call.response_metadata["model_name"] == rig.sent["model"]
    assert rig.sent["messages"][-1]["content"] == "06:10 in Oslo"


@pytest.mark.filterwarnings("ignore:Pydantic serializer warnings")
@pytest.mark.parametrize("method", ["json_schema", "function_calling"])
async def test_structured_output(model, method):
    structured = model.with_structured_output(Voyage, method=method)
    whole = await structured.ainvoke("Plan a voyage.")
    assert isinstance(whole.to, Port)
    assert [part async for part in structured.astream("Plan a voyage.")][-1] == whole
