"""Checks WAF rules against AWS's API model, offline, and says which requests the first one counts.

Usage: aws_waf.py RULES.json ['METHOD /path' ...]
"""

import json
import re
import sys

from botocore.loaders import Loader
from botocore.model import ServiceModel
from botocore.validate import validate_parameters

MODEL = ServiceModel(Loader().load_service_model("wafv2", "service-2"))


def check_bounds(value, shape):
    """botocore's own check leaves out maxima, patterns and enumerations."""
    size = value if isinstance(value, int) else len(value)
    assert size <= shape.metadata.get("max", size), f"{shape.name} is too large"
    if shape.type_name == "structure":
        for name, member in value.items():
            check_bounds(member, shape.members[name])
    elif shape.type_name == "list":
        for item in value:
            check_bounds(item, shape.member)
    elif shape.type_name == "string":
        assert re.search(shape.metadata.get("pattern", ""), value, re.ASCII), f"{shape.name}: {value}"
        assert value in (shape.enum or [value]), f"{shape.name}: {value}"


def matches(statement, fields):
    [(kind, body)] = statement.items()
    if kind == "NotStatement":
        return not matches(body["Statement"], fields)
    if kind == "RegexMatchStatement":
        assert len(body["RegexString"]) <= 200, "WAF's quota for an expression"
        assert [step["Type"] for step in body["TextTransformations"]] == ["NONE"]
        [field] = body["FieldToMatch"]
        return bool(re.search(body["RegexString"].encode(), fields[field].encode()))
    assert len(body["Statements"]) > 1, f"{kind} needs two statements"
    join = {"AndStatement": all, "OrStatement": any}[kind]
    return join([matches(inner, fields) for inner in body["Statements"]])


def counts(rule, request):
    method, target = request.split(" ")
    scope = rule["Statement"]["RateBasedStatement"].get("ScopeDownStatement")
    return scope is None or matches(scope, {"Method": method, "UriPath": target.split("?")[0]})


with open(sys.argv[1], encoding="utf-8") as file:
    rules = json.load(file)
call = {"Scope": "REGIONAL", "Rules": rules}
call_shape = MODEL.operation_model("CheckCapacity").input_shape
validate_parameters(call, call_shape)
check_bounds(call, call_shape)
for unique in ["Name", "Priority"]:
    assert len({rule[unique] for rule in rules}) == len(rules), f"a {unique} is used twice"
for rule in rules:
    assert rule["Statement"]["RateBasedStatement"]["EvaluationWindowSec"] in [60, 120, 300, 600]
    counts(rule, "GET /")
print(json.dumps([counts(rules[0], request) for request in sys.argv[2:]]))
