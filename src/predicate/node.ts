import { isObject, show } from "../arguments.js";
import { LimitError, PredicateError } from "../errors.js";
import { limits } from "../model/limits.js";

export type Comparison = "=" | "<" | "<=" | ">" | ">=";

export type LabelTerm =
  | { readonly op: "labelIn"; readonly name: string; readonly values: readonly string[] }
  | { readonly op: "labelExists"; readonly name: string }
  | { readonly op: "labelAbove" | "labelBelow"; readonly name: string; readonly bound: bigint };

type Term =
  | { readonly op: Comparison; readonly field: string; readonly value: unknown }
  | { readonly op: "in"; readonly field: string; readonly values: readonly unknown[] }
  | { readonly op: "like" | "startsWith" | "has"; readonly field: string; readonly text: string }
  | { readonly op: "and" | "or"; readonly terms: readonly Node[] }
  | { readonly op: "not"; readonly term: Node }
  | LabelTerm;

/** A predicate as users hold it: frozen data that is tied to no model. */
export type Node = Term & { readonly depth: number; readonly size: number };

export function leaf(term: Term): Node {
  return measured(term, 1, 1);
}

/** The label is there, with one of the values. */
export function among(name: string, values: string[]): Node {
  return leaf({ op: "labelIn", name, values: Object.freeze(values) });
}

export function negation(term: Node): Node {
  return term.op === "not" ? term.term : measured({ op: "not", term }, term.depth + 1, term.size);
}

/** Merges groups of the same kind, so that a predicate built by `reduce` does not grow deep. */
export function group(op: "and" | "or", members: readonly Node[]): Node {
  const terms: Node[] = [];
  let depth = 0;
  let size = 0;
  for (const member of members) {
    const merged = member.op === op;
    if (merged) terms.push(...member.terms);
    else terms.push(member);
    depth = Math.max(depth, merged ? member.depth : member.depth + 1);
    size += member.size;
    if (size > limits.predicateTerms) {
      throw new LimitError(
        `A predicate has over ${limits.predicateTerms} terms. Use In for a long list of values.`,
      );
    }
  }
  return measured({ op, terms: Object.freeze(terms) }, depth || 1, size || 1);
}

function measured(term: Term, depth: number, size: number): Node {
  if (depth > limits.predicateDepth) {
    throw new LimitError(
      `A predicate is nested over ${limits.predicateDepth} levels deep. Flatten it.`,
    );
  }
  return Object.freeze(Object.assign(term, { depth, size }));
}

export function toNode(value: unknown): Node {
  if (isObject(value) && typeof value.op === "string" && typeof value.depth === "number") {
    return value as Node;
  }
  const remedy = value
    ? "Build one with Eq, And, Match and the like; And() matches every row."
    : "For an optional filter, write wanted ? Eq(…) : And(), since And() matches every row.";
  throw new PredicateError(`${show(value)} is not a predicate. ${remedy}`);
}
