import type { Detail, Split } from "./tag-types.js";

/** The name of a field's type, which is also the name of the function that makes it. */
export type FieldType =
  "text" | "int" | "int64" | "real" | "bool" | "date" | "bytes" | "json" | "labels";

/** The part of a [Standard Schema](https://standardschema.dev) that a field uses. */
export interface StandardSchema<Output = unknown> {
  readonly "~standard": {
    readonly validate: (value: unknown) => unknown;
    readonly types?: { readonly output: Output } | undefined;
  };
}

/** `unknown` does not show that it has been made nullable, so a trait says it. */
type Null<Value> = unknown extends Value ? "null" : never;

/** One field of a model. It is immutable: each method returns a new field. */
export interface FieldDefinition<Value = unknown, Traits extends string = string> {
  readonly type: FieldType;
  /** The tags as they were written. */
  readonly tags: string;
  /** For the compiler alone; absent at run time. */
  readonly "~types"?: { readonly value: Value; readonly traits: Traits };
  /** The value that an insert uses where the field is left out. */
  default(value: Value): FieldDefinition<Value, Traits | "default">;
  /** Allows null, which an insert uses where the field is left out and has no default. */
  nullable(): FieldDefinition<Value | null, Traits | "default" | Null<Value>>;
  /**
   * The SQL expression that computes a `virtual` field. It may give null.
   * @example text("virtual, index").as("spec ->> '$.nodeName'")
   */
  as(expression: string): FieldDefinition<Value | null, Traits>;
  /**
   * Narrows a text field to these literals, in its type and on writes.
   * @example text("index").oneOf("Pending", "Running")
   */
  oneOf<const Literal extends string>(
    this: { readonly "~types"?: { readonly value: string | null } },
    ...literals: readonly Literal[]
  ): FieldDefinition<Literal | Extract<Value, null>, Traits>;
  /**
   * Passes each value that is written through a synchronous Standard Schema, and stores its output.
   * @example json("d1").check(z.object({ replicas: z.number().default(1) }))
   */
  check<Output>(
    schema: StandardSchema<Output>,
  ): FieldDefinition<
    Output | Extract<Value, null> | (Traits extends "null" ? null : never),
    Traits
  >;
  /** The field's earlier name, so that `open` renames it and keeps its values. */
  was(name: string): FieldDefinition<Value, Traits>;
}

/** A model's fields, by name. */
export type Fields = Readonly<Record<string, FieldDefinition>>;

/** What `model()` returns. Without type arguments, any model. */
export interface Model<
  Name extends string = string,
  F extends Fields = Fields,
  DefaultDetail extends Detail = Detail,
> {
  readonly name: Name;
  readonly fields: F;
  readonly defaultDetail: DefaultDetail;
}

export type Flat<T> = { [K in keyof T]: T[K] } & {};
export type ValueOf<F> = F extends FieldDefinition<infer Value, string> ? Value : never;
type TraitsOf<F> = F extends FieldDefinition<unknown, infer Traits> ? Traits : never;

/** Whether the compiler knows nothing of a model's fields, as with one read from a file. */
export type IsLoose<M extends Model> = string extends keyof M["fields"] ? true : false;

/** The names of the fields that have one of the traits. */
export type With<M extends Model, Trait> = {
  [K in keyof M["fields"]]: [Extract<TraitsOf<M["fields"][K]>, Trait>] extends [never] ? never : K;
}[keyof M["fields"]];

export type StoredName<M extends Model> = Exclude<keyof M["fields"], With<M, "-">> & string;
export type ScalarName<M extends Model> = Exclude<StoredName<M>, With<M, "json" | "labels">>;

type PrimaryName<M extends Model> = With<M, "pk" | `pk(${string})`>;
type NaturalName<M extends Model> = With<M, "key">;
type PartsOf<Trait> = Trait extends `pk(${infer Parts})` ? Split<Parts, ";"> : never;
type PartName<M extends Model> = PartsOf<TraitsOf<M["fields"][PrimaryName<M>]>>;

type Above<D, Levels = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]> = D extends Detail
  ? Levels extends [infer Level, ...infer Rest extends Detail[]]
    ? Level extends D
      ? Rest[number]
      : Above<D, Rest>
    : never
  : never;

type Hidden<M extends Model, D extends Detail> =
  | With<M, `d${Above<D>}`>
  | (M["defaultDetail"] extends Above<D>
      ? Exclude<keyof M["fields"], With<M, `d${Detail}`> | PrimaryName<M> | NaturalName<M>>
      : never);

type Values<M extends Model, Names> = {
  -readonly [K in keyof M["fields"] as K extends Names ? K : never]: ValueOf<M["fields"][K]>;
};

/**
 * A stored row, with the fields up to a detail level: all of them unless one is given.
 * @example const vm: Row<typeof VM> = db.getOrThrow(VM, key);
 */
export type Row<M extends Model, D extends Detail = 9> = M extends Model
  ? IsLoose<M> extends true
    ? Record<string, unknown>
    : Flat<Values<M, Exclude<StoredName<M>, Hidden<M, D>>>>
  : never;

type Assigned<M extends Model> =
  ValueOf<M["fields"][PrimaryName<M>]> extends string
    ? [NaturalName<M> | PartName<M>] extends [never]
      ? never
      : PrimaryName<M>
    : PrimaryName<M>;

type Optional<M extends Model> =
  With<M, "default" | "labels" | "virtual" | "incremented" | "now" | "-"> | Assigned<M>;

/** Any of a model's fields. */
export type Changes<M extends Model> = Partial<Values<M, string>>;

/** A row to insert. Fields with a default, and those that the store fills in, are optional. */
export type Input<M extends Model> =
  IsLoose<M> extends true
    ? Record<string, unknown>
    : Flat<Values<M, Exclude<keyof M["fields"], Optional<M>>> & Partial<Values<M, Optional<M>>>>;

/** An input. The second part adds nothing for a known model, and lets generic code pass a row. */
export type Writable<M extends Model> =
  Input<M> | (Pick<Row<M>, Exclude<keyof Row<M>, Optional<M>>> & Partial<Row<M>>);

type Holding<M extends Model, Names> = [Names] extends [never]
  ? never
  : Flat<Values<M, Names> & Omit<Changes<M>, Names & string>>;

/** An object that holds the primary or the natural key, and any other fields. */
export type Patch<M extends Model> =
  IsLoose<M> extends true
    ? Record<string, unknown>
    : Holding<M, PrimaryName<M>> | Holding<M, NaturalName<M>> | Holding<M, PartName<M>>;

/** What finds one row: a primary key value, or an object with the primary or the natural key. */
export type Key<M extends Model> =
  | Patch<M>
  | (IsLoose<M> extends true ? string | number | bigint : ValueOf<M["fields"][PrimaryName<M>]>);

/** The fields from which a key is generated. Those that have a default may be left out. */
export type KeyParts<M extends Model> =
  IsLoose<M> extends true
    ? Record<string, unknown>
    : Changes<M> &
        Values<
          M,
          Exclude<[PartName<M>] extends [never] ? NaturalName<M> : PartName<M>, Optional<M>>
        >;
