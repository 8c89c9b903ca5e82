import { show } from "../arguments.js";
import { DefinitionError } from "../errors.js";
import type { FieldType } from "./types.js";

export interface ReferenceTag {
  readonly target: string;
  readonly must: boolean;
  readonly cascade: boolean;
}

const FLAGS = ["pk", "key", "const", "virtual", "incremented", "now", "-"] as const;
type Flag = (typeof FLAGS)[number];

export interface Tags {
  readonly flags: ReadonlySet<Flag>;
  /** The fields named by `pk(a;b)`. */
  readonly keyParts?: readonly string[];
  readonly reference?: ReferenceTag;
  /** The index groups that the field is in. One without a name is the field's own. */
  readonly groups: readonly { readonly unique: boolean; readonly name: string | undefined }[];
  readonly detail?: number;
}

const SCALARS: readonly FieldType[] = ["text", "int", "int64", "real", "bool", "date", "bytes"];

/** The field types that a tag fits, for the tags that do not fit all. */
const FITS: ReadonlyMap<string, readonly FieldType[]> = new Map([
  ["pk", ["text", "int", "int64"]],
  ["key", ["text", "int", "int64", "bool", "date"]],
  ["fk", ["text", "int", "int64"]],
  ["unique", SCALARS],
  ["index", [...SCALARS, "json"]],
  ["virtual", [...SCALARS, "json"]],
  ["incremented", ["int", "int64"]],
  ["now", ["date"]],
]);

const CLASHES: readonly (readonly [Flag, ...Flag[]])[] = [
  ["pk", "key", "virtual", "incremented", "now"],
  ["key", "virtual", "incremented", "now"],
  ["virtual", "incremented", "now", "const"],
  ["incremented", "const"],
];

export function fitsKey(type: FieldType): boolean {
  return FITS.get("key")?.includes(type) === true;
}

export function parseTags(type: FieldType, source: unknown): Tags {
  const refuse = (problem: string): never => {
    throw new DefinitionError(`${type}(${show(source)}): ${problem}`);
  };
  if (typeof source !== "string")
    return refuse(
      "give the tags as one comma-separated string. For a set of values, use .oneOf().",
    );

  const flags = new Set<Flag>();
  const groups: Tags["groups"][number][] = [];
  let keyParts: string[] | undefined;
  let reference: ReferenceTag | undefined;
  let detail: number | undefined;

  for (const tag of source.split(",").map((part) => part.trim())) {
    if (tag === "") continue;
    const [, word = "", body] = /^([a-z0-9-]+)(?:\(([^()]*)\))?$/.exec(tag) ?? [];
    const argument = body?.trim();
    const fits = FITS.get(word);
    if (fits && !fits.includes(type)) refuse(`${word} needs a field of type ${fits.join(", ")}.`);
    if (argument === "") refuse(`${show(tag)} needs a name between the parentheses.`);

    if (word === "unique" || word === "index") {
      if (type === "json" && argument)
        refuse("an array is indexed by itself. Write index, with no group.");
      groups.push({ unique: word === "unique", name: argument });
    } else if (word === "fk" && argument) {
      if (reference) refuse("a field refers to one model. Remove one fk tag.");
      reference = parseReference(argument) ?? refuse("write fk(Model), with +must or +cascade.");
    } else if (word === "pk" && argument) {
      if (type !== "text" || keyParts) refuse("pk(a;b) goes once on a text field.");
      keyParts = argument.split(";").map((part) => part.trim());
      flags.add("pk");
    } else if (/^d\d$/.test(tag)) {
      if (detail !== undefined) refuse("a field has one detail level. Remove the others.");
      detail = Number(tag[1]);
    } else if (FLAGS.includes(tag as Flag)) {
      flags.add(tag as Flag);
    } else {
      refuse(
        `unknown tag ${show(tag)}. The tags are ${FLAGS.join(", ")}, pk(a;b), ` +
          "fk(Model +must +cascade), unique, unique(group), index, index(group) and d0 to d9. " +
          "For a set of values, use .oneOf().",
      );
    }
  }

  for (const [flag, ...others] of CLASHES) {
    const other = flags.has(flag) && others.find((candidate) => flags.has(candidate));
    if (other) refuse(`${flag} and ${other} do not go together. Remove one.`);
  }
  if (flags.has("-") && (flags.size > 1 || groups.length || reference || detail !== undefined)) {
    refuse("a field tagged - is not stored. Remove its other tags.");
  }
  if (detail && (flags.has("pk") || flags.has("key"))) refuse(`keys are d0. Remove d${detail}.`);
  return { flags, groups, keyParts, reference, detail };
}

function parseReference(argument: string): ReferenceTag | undefined {
  const [target, ...options] = argument.split("+").map((part) => part.trim());
  if (!target || options.some((option) => option !== "must" && option !== "cascade")) return;
  return { target, must: options.includes("must"), cascade: options.includes("cascade") };
}
