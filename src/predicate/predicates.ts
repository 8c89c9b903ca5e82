import { isDate, isUint8Array } from "node:util/types";
import { isPlain, refusingAs, show } from "../arguments.js";
import { LimitError, PredicateError } from "../errors.js";
import { checkLabels } from "../model/codecs.js";
import { encodeJson } from "../model/json.js";
import { limits } from "../model/limits.js";
import { among, type Comparison, group, leaf, type Node, negation, toNode } from "./node.js";
import type {
  Among,
  Asks,
  Condition,
  FieldReference,
  Members,
  NeedsLabels,
  NeedsOf,
  Scalar,
} from "./types.js";

type Comparer<Operand> = <const Name extends string, const Value extends Operand, Fields = string>(
  field: Among<Name, NoInfer<Fields>>,
  value: Value,
) => Condition<NoInfer<Asks<Name, Fields, { field: Name; value: Value }>>, [Fields]>;

function checkField(field: unknown): string {
  if (typeof field === "string") return field;
  throw new PredicateError(`A predicate needs the name of a field, not ${show(field)}.`);
}

/** Copies what could be altered later, since a predicate is immutable. */
function operand(field: unknown, value: unknown): unknown {
  if (value === undefined) {
    throw new PredicateError(
      `The value for ${show(field)} in a predicate is undefined. Give a value, or leave the term out.`,
    );
  }
  if (isDate(value)) return new Date(value);
  return isUint8Array(value) ? new Uint8Array(value) : value;
}

function comparer(op: Comparison): (field: unknown, value: unknown) => Node {
  return (field, value) => leaf({ op, field: checkField(field), value: operand(field, value) });
}

function textTerm(op: "like" | "startsWith", field: unknown, text: unknown): Node {
  if (typeof text === "string" && text.isWellFormed()) {
    return leaf({ op, field: checkField(field), text });
  }
  throw new PredicateError(
    `The text for ${show(field)} must be a string without lone surrogates, not ${show(text)}.`,
  );
}

/** Matches where the field equals a value or a `Field`. `Eq(field, null)` finds nulls. */
export const Eq: Comparer<Scalar | FieldReference | null> = comparer("=");
/** The exact complement of `Eq`: it matches nulls too. */
export const Neq: Comparer<Scalar | FieldReference | null> = (field, value) =>
  negation(comparer("=")(field, value));
/** Matches where the field is greater than a value or a `Field`. A null never matches. */
export const Gt: Comparer<Scalar | FieldReference> = comparer(">");
/** Matches where the field is at least a value or a `Field`. A null never matches. */
export const Gte: Comparer<Scalar | FieldReference> = comparer(">=");
/** Matches where the field is less than a value or a `Field`. A null never matches. */
export const Lt: Comparer<Scalar | FieldReference> = comparer("<");
/** Matches where the field is at most a value or a `Field`. A null never matches. */
export const Lte: Comparer<Scalar | FieldReference> = comparer("<=");

/**
 * Another field of the same row, to compare with.
 * @example Gt("used", Field("requested"))
 */
export function Field<const Name extends string>(name: Name): FieldReference<Name> {
  checkField(name);
  return Object.freeze({ op: "field", name });
}

/** Matches where the field equals one of any number of values. An empty list matches nothing. */
export function In<const Name extends string, const Value extends Scalar | null, Fields = string>(
  field: Among<Name, NoInfer<Fields>>,
  values: Iterable<Value> & object,
): Condition<NoInfer<Asks<Name, Fields, { field: Name; value: Value }>>, [Fields]> {
  if (typeof values !== "object" || typeof values?.[Symbol.iterator] !== "function") {
    throw new PredicateError(`In(${show(field)}) needs a list of values, not ${show(values)}.`);
  }
  const copied = Object.freeze(Array.from(values, (value) => operand(field, value)));
  return leaf({ op: "in", field: checkField(field), values: copied });
}

/** SQLite's `LIKE`: `%` is any text, `_` is one character, and ASCII letters match either case. */
export function Like<const Name extends string, Fields = string>(
  field: Among<Name, NoInfer<Fields>>,
  pattern: string,
): Condition<NoInfer<Asks<Name, Fields, { textField: Name }>>, [Fields]> {
  const term = textTerm("like", field, pattern);
  if (Buffer.byteLength(pattern) <= limits.patternBytes) return term;
  throw new LimitError(`A Like pattern takes over ${limits.patternBytes} bytes. Shorten it.`);
}

/** Matches text that begins with exactly `prefix`. It can use the field's index. */
export function StartsWith<const Name extends string, Fields = string>(
  field: Among<Name, NoInfer<Fields>>,
  prefix: string,
): Condition<NoInfer<Asks<Name, Fields, { textField: Name }>>, [Fields]> {
  return textTerm("startsWith", field, prefix);
}

/** Matches where a JSON field is an array with a member equal to `value`. */
export function Has<const Name extends string, Member extends Literal, Fields = string>(
  field: Among<Name, NoInfer<Fields>>,
  value: Member,
): Condition<NoInfer<Asks<Name, Fields, { field: Name; member: Member }>>, [Fields]> {
  const at = `The value for Has(${show(field)})`;
  const text = refusingAs(PredicateError, () => encodeJson(value, at));
  return leaf({ op: "has", field: checkField(field), text });
}
type Literal = string | number | boolean | null | object | Literal[] | { [key: string]: Literal };

/** Matches where every term does. `And()` matches all rows. */
export function And<Terms extends readonly unknown[], Fields = string>(
  ...terms: Members<Terms, Fields>
): Condition<NeedsOf<NoInfer<Terms>[number]>, [Fields]> {
  return group("and", terms.map(toNode));
}

/** Matches where any term does. `Or()` matches no row. */
export function Or<Terms extends readonly unknown[], Fields = string>(
  ...terms: Members<Terms, Fields>
): Condition<NeedsOf<NoInfer<Terms>[number]>, [Fields]> {
  return group("or", terms.map(toNode));
}

/** Matches exactly the rows that `term` does not. */
export function Not<Needs, Fields = string>(
  term: Condition<Needs, Fields>,
): Condition<NoInfer<Needs>, Fields> {
  return negation(toNode(term));
}

/**
 * Matches rows that have all these labels. `Match({})` matches all rows.
 * @example Match({ app: "web", tier: "front" })
 */
export function Match(labels: Readonly<Record<string, string>>): Condition<NeedsLabels> {
  if (!isPlain(labels)) {
    throw new PredicateError(`Match needs a plain object of labels, not ${show(labels)}.`);
  }
  refusingAs(PredicateError, () => checkLabels(labels, "Match"));
  const terms = Object.entries(labels).map(([name, value]) => among(name, [value]));
  return group("and", terms);
}
