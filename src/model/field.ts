import { refusingAs, show } from "../arguments.js";
import { DefinitionError } from "../errors.js";
import { codecs, encode } from "./codecs.js";
import { oneOfRule, type Rule, schemaRule } from "./rules.js";
import type { Stored } from "./sql-text.js";
import type {
  Checked,
  CommonTag,
  Detail,
  Intersection,
  KeyTag,
  NoTypeArgument,
  ScalarTag,
  Spelling,
  Split,
} from "./tag-types.js";
import { parseTags, type Tags } from "./tags.js";
import type { FieldDefinition, FieldType } from "./types.js";

/** All that has been said about a field, before it has a name and a model. */
export interface FieldSpec {
  readonly tags: Tags;
  readonly nullable: boolean;
  readonly default?: Stored;
  readonly expression?: string;
  readonly was: readonly string[];
  readonly rules: readonly Rule[];
}

export class Field implements FieldDefinition<never, never> {
  readonly #spec: FieldSpec;

  constructor(
    readonly type: FieldType,
    readonly tags: string = "",
    spec: FieldSpec = { tags: parseTags(type, tags), nullable: false, was: [], rules: [] },
  ) {
    this.#spec = spec;
    Object.freeze(this);
  }

  get spec(): FieldSpec {
    return this.#spec;
  }

  default(value: unknown): Field {
    if (value === null && this.#spec.nullable) return this.#with({ default: undefined });
    const at = `The default of ${this.type}(${show(this.tags)})`;
    if (value === undefined) throw new DefinitionError(`${at} is undefined. Give it a value.`);
    return this.#with({
      default: refusingAs(DefinitionError, () => encode(codecs[this.type], value, at)),
    });
  }

  nullable(): Field {
    return this.#with({ nullable: true });
  }

  as(expression: string): Field {
    if (!this.#spec.tags.flags.has("virtual")) {
      throw new DefinitionError(`.as(${show(expression)}) needs the virtual tag on its field.`);
    }
    return this.#with({ expression: checkText("as", expression), nullable: true });
  }

  oneOf(...literals: readonly string[]): Field {
    if (this.type !== "text")
      throw new DefinitionError(`.oneOf() needs a text field. For ${this.type}, use .check().`);
    return this.#with({ rules: [...this.#spec.rules, oneOfRule(literals)] });
  }

  check(schema: unknown): Field {
    return this.#with({ rules: [...this.#spec.rules, schemaRule(schema)] });
  }

  was(name: string): Field {
    return this.#with({ was: [...this.#spec.was, checkText("was", name)] });
  }

  #with(changes: Partial<FieldSpec>): Field {
    return new Field(this.type, this.tags, { ...this.#spec, ...changes });
  }
}

function checkText(method: string, value: unknown): string {
  if (typeof value === "string" && value.trim() !== "") return value;
  throw new DefinitionError(`.${method}() takes a string that is not empty, not ${show(value)}.`);
}

type Maker<Value, Known, Trait extends string = never> = <
  const S extends string = "",
  Given extends string = never,
>(
  this: NoTypeArgument<S, Given, Known>,
  tags?: [S] extends [never] ? Given : Checked<S, Known>,
) => FieldDefinition<Value, Split<NoInfer<S>> | Trait>;

// Naming `T` in `json<T>("d1")` turns off inference of the tags, so each set has an overload.
type JsonLevel = "" | `d${Detail}`;
type JsonMode = "" | "const" | "virtual";
type JsonSpelling<Level extends string, Mode extends string> =
  Spelling<Spelling<Level, Mode>, "" | "index"> | Spelling<Spelling<Level, "index">, Mode>;
type JsonOverload<Level extends string, Mode extends string> = Level extends unknown
  ? Mode extends unknown
    ? <T>(tags: JsonSpelling<Level, Mode>) => FieldDefinition<T, Level | Mode | "json">
    : never
  : never;
type JsonTags = JsonSpelling<JsonLevel, JsonMode>;
type JsonMaker = Intersection<JsonOverload<JsonLevel, JsonMode>> &
  (<T>(tags: "-") => FieldDefinition<T, "-">) &
  (<T>(tags?: JsonTags) => FieldDefinition<T, "json">);

function maker(type: FieldType): (tags?: string) => Field {
  return (tags) => new Field(type, tags);
}

/** A string field. NUL is kept; a lone surrogate is refused. */
export const text: Maker<string, KeyTag | `pk(${string})`> = maker("text");
/** A field of safe integers. */
export const int: Maker<number, KeyTag | "incremented"> = maker("int");
/** A field of exact, signed 64-bit integers. */
export const int64: Maker<bigint, KeyTag | "incremented"> = maker("int64");
/** A field of finite numbers, kept exactly. */
export const real: Maker<number, ScalarTag> = maker("real");
/** A boolean field. */
export const bool: Maker<boolean, ScalarTag | "key"> = maker("bool");
/** A `Date` field, stored as epoch milliseconds. */
export const date: Maker<Date, ScalarTag | "key" | "now"> = maker("date");
/** A binary field. */
export const bytes: Maker<Uint8Array, ScalarTag> = maker("bytes");
/**
 * A field of plain JSON data. What JSON would lose or garble is refused.
 * With the tag `index`, `Has` finds the strings and integers of an array by an index.
 * @example json<Disk[]>("d1").default([])
 */
export const json: JsonMaker = maker("json");
/** The model's indexed labels, for `Match` and `Selector`. They are `{}` by default. */
export const labels: Maker<Record<string, string>, CommonTag, "labels"> = maker("labels");
