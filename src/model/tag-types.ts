// The tag grammar of tags.ts, for the compiler.

type Space = " " | "\n" | "\t";

export type Trim<S extends string> = S extends `${Space}${infer Rest}`
  ? Trim<Rest>
  : S extends `${infer Rest}${Space}`
    ? Trim<Rest>
    : S;

/** The union of the parts of `S` between separators. */
export type Split<S extends string, By extends string = ","> = S extends `${infer A}${By}${infer B}`
  ? Trim<A> | Split<B, By>
  : Trim<S>;

/** A detail level, from 0 to `MaxDetail`. */
export type Detail = 0 | 1 | 2 | 3 | 4 | 5 | 6 | 7 | 8 | 9;

export type CommonTag = "" | "-" | "const" | `d${Detail}`;
export type ScalarTag =
  CommonTag | "virtual" | "unique" | "index" | `unique(${string})` | `index(${string})`;
export type KeyTag = ScalarTag | "pk" | "key" | `fk(${string})`;

type Unknown<Tag, Known> = Tag extends `fk(${string}+${infer Options})`
  ? Split<Options, "+"> extends "must" | "cascade"
    ? Exclude<Tag, Known>
    : Tag
  : Exclude<Tag, Known>;

type Dotted<Tag> = Tag extends `fk(${infer Model}.${string})` ? Model : never;

/** `S` itself where every tag is known, and otherwise the text that the compiler should print. */
export type Checked<S extends string, Known> = string extends S
  ? S
  : [Unknown<Split<S>, Known>] extends [never]
    ? [Dotted<Split<S>>] extends [never]
      ? S
      : `a reference is always to the primary key: write fk(${Dotted<Split<S>>})`
    : `not a tag for this type of field: ${Unknown<Split<S>, Known> & string}`;

/** `Given` is inferred from the tags, so it stays `never` where the caller has named `S` instead. */
export type NoTypeArgument<S extends string, Given, Known> = [Given] extends [never]
  ? [S] extends [Checked<S, Known>]
    ? unknown
    : "only json takes a type argument: for literals, write text().oneOf('A', 'B')"
  : unknown;

/** The ways to write one or two tags. */
export type Spelling<A extends string, B extends string> = A extends ""
  ? B
  : B extends ""
    ? A
    : `${A},${"" | " "}${B}` | `${B},${"" | " "}${A}`;

export type Intersection<Union> = (
  Union extends unknown
    ? (member: Union) => void
    : never
) extends (all: infer All) => void
  ? All
  : never;
