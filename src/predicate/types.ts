import type { IsLoose, Model, ScalarName, StoredName, ValueOf, With } from "../model/types.js";

/**
 * A predicate, with what it asks of a model as `Needs`. `_Fields` only tells a maker that is called
 * in its place which names it may be given, so that the compiler points at a mistyped one.
 */
export interface Condition<Needs = unknown, _Fields = unknown> {
  readonly op: string;
  /** For the compiler alone; absent at run time. */
  readonly "~needs"?: readonly [Needs];
}

/** What `Field("other")` returns. */
export interface FieldReference<Name extends string = string> {
  readonly op: "field";
  readonly name: Name;
}

// What predicates need. Their makers spell these out, so that a user's declarations can name them.
type Compares<Name, Value> = { field: Name; value: Value };
type Contains<Name, Member> = { field: Name; member: Member };
type Searches<Name> = { textField: Name };
export type NeedsLabels = "a labels() field";

export type Scalar = string | number | bigint | boolean | Date | Uint8Array;
export type NeedsOf<C> = C extends Condition<infer Needs> ? Needs : never;

type IsAmong<Name, Fields> = string extends Fields
  ? true
  : string extends Name
    ? true
    : [Name] extends [Fields]
      ? true
      : false;

/** `Name` itself where it is one of the fields, and otherwise those, which the compiler then lists. */
export type Among<Name, Fields> = IsAmong<Name, Fields> extends true ? Name : `${Fields & string}`;

/** A term with a mistyped field asks nothing more, so that the compiler says only that. */
export type Asks<Name, Fields, Needs> = IsAmong<Name, Fields> extends true ? Needs : never;

type Advice = "for an optional filter, write wanted ? Eq(…) : And()";

/**
 * The terms of `And` and `Or`. Where one may be missing, the compiler prints the advice. The second
 * part passes the hint on to them, and is `never` once they are known.
 */
export type Members<Terms, Fields> =
  | {
      [At in keyof Terms]:
        | (Terms[At] & Condition)
        | ([Terms[At]] extends [Condition] ? never : Advice);
    }
  | ([Terms] extends [never] ? readonly Condition<never, [Fields]>[] : never);

type Value<M extends Model, K extends keyof M["fields"]> = ValueOf<M["fields"][K]>;
type Family<V> = V extends number | bigint ? number | bigint : V extends null ? never : V;

/** The scalar fields whose values are of type `V`. */
type Holding<M extends Model, V> = M extends unknown
  ? {
      [K in ScalarName<M>]: NonNullable<Value<M, K>> extends V ? K : never;
    }[ScalarName<M>]
  : never;

type MemberOf<V> = unknown extends V
  ? unknown
  : V extends readonly (infer Member)[]
    ? Member
    : never;

/** What a model lets a predicate ask of it. Generic code that combines predicates names this. */
export type Offers<M extends Model> =
  IsLoose<M> extends true
    ? unknown
    :
        | {
            [K in StoredName<M>]: K extends ScalarName<M>
              ? Compares<K, Value<M, K> | null | FieldReference<Holding<M, Family<Value<M, K>>>>>
              : Compares<K, null> | Contains<K, MemberOf<Value<M, K>>>;
          }[StoredName<M>]
        | Searches<Holding<M, string>>
        | ([With<M, "labels">] extends [never] ? never : NeedsLabels);

/** In generic code this stays unresolved, and so hints at nothing. */
type Hint<M extends Model> = { hint: [`${StoredName<M>}`]; none: unknown }[IsLoose<M> extends true
  ? "none"
  : "hint"];

/**
 * A predicate that fits a model.
 * @example const terms: Predicate<typeof VM>[] = [Gt("cpu", 2)];
 */
export type Predicate<M extends Model> = Condition<Offers<M>, Hint<M>>;

/** A predicate that fits each of a union of models. */
export type SharedPredicate<M extends Model> = (
  M extends Model
    ? (predicate: Predicate<M>) => void
    : never
) extends (predicate: infer Shared) => void
  ? Shared
  : never;

/** A Kubernetes label selector in its structured form. */
export interface LabelSelector {
  readonly matchLabels?: Readonly<Record<string, string>> | null;
  readonly matchExpressions?:
    | readonly {
        readonly key: string;
        /** `In`, `NotIn`, `Exists` or `DoesNotExist`. */
        readonly operator: string;
        readonly values?: readonly string[] | null;
      }[]
    | null;
}
