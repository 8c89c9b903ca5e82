import { checkOptions, isRecord, show } from "../arguments.js";
import { LimitError, PredicateError } from "../errors.js";
import { limits } from "../model/limits.js";
import { labelInteger } from "./functions.js";
import { among, group, leaf, type Node, negation } from "./node.js";
import type { Condition, LabelSelector, NeedsLabels } from "./types.js";

/**
 * A Kubernetes label selector, with Kubernetes' meaning. An empty one matches all rows.
 * @example Selector("app=web,tier in (front,edge),!canary")
 * @example Selector(deployment.spec.selector)
 */
export function Selector(selector: string | LabelSelector): Condition<NeedsLabels> {
  if (typeof selector === "string") return group("and", new Parser(selector).requirements());
  if (isRecord(selector)) return group("and", structured(selector));
  throw new PredicateError(
    `Selector needs a string or { matchLabels, matchExpressions }, not ${show(selector)}.`,
  );
}

const NAME = /^[A-Za-z0-9](?:[\w.-]{0,61}[A-Za-z0-9])?$/;
const DNS_LABEL = /^[a-z0-9](?:[a-z0-9-]*[a-z0-9])?$/;
const NAME_RULE = "up to 63 letters, digits, '-', '_' or '.', with a letter or digit at each end";
const KEY_RULE = `a label key (an optional DNS prefix and '/', then ${NAME_RULE})`;
const VALUE_RULE = `a label value (${NAME_RULE})`;

function isKey(key: unknown): key is string {
  if (typeof key !== "string") return false;
  const slash = key.indexOf("/");
  const prefix = slash < 0 ? [] : key.slice(0, slash).split(".");
  return (
    slash <= 253 && prefix.every((it) => DNS_LABEL.test(it)) && NAME.test(key.slice(slash + 1))
  );
}

function isValue(value: unknown): value is string {
  return value === "" || (typeof value === "string" && NAME.test(value));
}

const exists = (name: string): Node => leaf({ op: "labelExists", name });

class Parser {
  readonly #source: string;
  readonly #tokens: RegExpExecArray[];
  #next = 0;

  constructor(source: string) {
    if (source.length > limits.selectorLength) {
      throw new LimitError(`A selector is over ${limits.selectorLength} characters. Shorten it.`);
    }
    this.#source = source;
    this.#tokens = [...source.matchAll(/[=!]=|[=!(),<>]|[^=!(),<> \t\r\n]+/g)];
  }

  requirements(): Node[] {
    const terms: Node[] = [];
    if (this.#peek() === undefined) return terms;
    do terms.push(this.#requirement());
    while (this.#take(","));
    if (this.#peek() !== undefined) this.#refuse("',' or the end");
    return terms;
  }

  #requirement(): Node {
    if (this.#take("!")) return negation(exists(this.#word(isKey, KEY_RULE)));
    const name = this.#word(isKey, KEY_RULE);
    if (this.#peek() === undefined || this.#peek() === ",") return exists(name);
    if (this.#take("=") || this.#take("==")) return among(name, [this.#value()]);
    if (this.#take("!=")) return negation(among(name, [this.#value()]));
    if (this.#take("in")) return among(name, this.#values());
    if (this.#take("notin")) return negation(among(name, this.#values()));
    if (this.#take(">")) return leaf({ op: "labelAbove", name, bound: this.#integer() });
    if (this.#take("<")) return leaf({ op: "labelBelow", name, bound: this.#integer() });
    return this.#refuse("one of =, ==, !=, in, notin, > and <");
  }

  /** Nothing at all is the empty value, in `a=` as in `a in ()` and `a in (b,)`. */
  #value(): string {
    const token = this.#peek();
    if (token === undefined || token === "," || token === ")") return "";
    return this.#word(isValue, VALUE_RULE);
  }

  #values(): string[] {
    if (!this.#take("(")) this.#refuse("'('");
    const values: string[] = [];
    do values.push(this.#value());
    while (this.#take(","));
    if (!this.#take(")")) this.#refuse("',' or ')'");
    return values;
  }

  #integer(): bigint {
    const fits = (token: string): boolean => isValue(token) && labelInteger(token) !== null;
    return BigInt(this.#word(fits, "a 64-bit integer without a sign"));
  }

  #word(fits: (token: string) => boolean, expected: string): string {
    const token = this.#peek();
    if (token === undefined || !fits(token)) return this.#refuse(expected);
    this.#next++;
    return token;
  }

  #peek(): string | undefined {
    return this.#tokens[this.#next]?.[0];
  }

  #take(token: string): boolean {
    if (this.#peek() !== token) return false;
    this.#next++;
    return true;
  }

  #refuse(expected: string): never {
    const token = this.#tokens[this.#next];
    const column = (token?.index ?? this.#source.length) + 1;
    throw new PredicateError(
      `The selector ${show(this.#source)} has ${token ? show(token[0]) : "its end"} ` +
        `at column ${column}, where it needs ${expected}.`,
    );
  }
}

function need<T>(fits: (it: unknown) => it is T, value: unknown, place: string, rule: string): T {
  if (fits(value)) return value;
  throw new PredicateError(`The selector has ${show(value)} at ${place}, where it needs ${rule}.`);
}

function structured(selector: LabelSelector): Node[] {
  // Spreading admits the class instances that Kubernetes clients return.
  const known = ["matchLabels", "matchExpressions"] as const;
  const given = checkOptions(
    "Selector (for a plain map of labels, use Match)",
    { ...selector },
    known,
    PredicateError,
  );
  const labels = need(isRecord, given.matchLabels ?? {}, "matchLabels", "a plain object");
  const expressions = need(
    Array.isArray,
    given.matchExpressions ?? [],
    "matchExpressions",
    "an array",
  );
  return [
    ...Object.entries(labels).map(([key, value]) =>
      among(need(isKey, key, "matchLabels", KEY_RULE), [
        need(isValue, value, `matchLabels[${show(key)}]`, VALUE_RULE),
      ]),
    ),
    ...Array.from(expressions, (it, index) => expression(it, `matchExpressions[${index}]`)),
  ];
}

function expression(given: unknown, place: string): Node {
  const fields = { ...need(isRecord, given, place, "{ key, operator, values }") };
  const known = ["key", "operator", "values"];
  const { key, operator, values } = checkOptions(place, fields, known, PredicateError);
  const name = need(isKey, key, `${place}.key`, KEY_RULE);
  const takesValues = operator === "In" || operator === "NotIn";
  if (!takesValues && operator !== "Exists" && operator !== "DoesNotExist") {
    throw new PredicateError(
      `The selector has ${show(operator)} at ${place}.operator, ` +
        "where it needs In, NotIn, Exists or DoesNotExist.",
    );
  }
  const fits = (it: unknown): it is unknown[] => Array.isArray(it) && it.length > 0 === takesValues;
  const list = need(fits, values ?? [], `${place}.values`, takesValues ? "a value" : "none");
  const checked = Array.from(list, (value) => need(isValue, value, `${place}.values`, VALUE_RULE));
  const term = takesValues ? among(name, checked) : exists(name);
  return operator === "In" || operator === "Exists" ? term : negation(term);
}
