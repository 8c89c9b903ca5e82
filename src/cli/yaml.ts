import { createRequire } from "node:module";
import type { ScalarTag } from "yaml";
import { escapeControls, toJson } from "./output.js";

const require = createRequire(import.meta.url);

/** YAML 1.1 has many spellings of numbers and dates, and none of them begins with a letter. */
const BEGINS_AS_TEXT = /^[\p{L}/]/u;
const NOT_TEXT = /^(?:y|n|yes|no|on|off|true|false|null|e[-+]?\d+)$/i;
const UNPRINTABLE = /[\ufeff\ufffe\uffff\p{Cs}]/gu;

const quoted: ScalarTag = {
  tag: "tag:yaml.org,2002:str",
  default: true,
  resolve: (text) => text,
  identify: (it) =>
    typeof it === "string" &&
    (!BEGINS_AS_TEXT.test(it) ||
      NOT_TEXT.test(it) ||
      it.search(UNPRINTABLE) >= 0 ||
      escapeControls(it) !== it),
  // A JSON string is a YAML string.
  stringify: ({ value }) =>
    toJson(value).replace(UNPRINTABLE, (it) => `\\u${it.charCodeAt(0).toString(16)}`),
};

/** YAML 1.1 reads 1e+21 as text, and 1.0e+21 as a number. */
const exponential: ScalarTag = {
  tag: "tag:yaml.org,2002:float",
  default: true,
  test: /^-?\d\.0e[-+]\d+$/,
  resolve: Number,
  identify: (it) => typeof it === "number" && /^-?\de/.test(String(it)),
  stringify: ({ value }) => String(value).replace("e", ".0e"),
};

/** The value that `toJson` gives, in a form that readers of YAML 1.1 and 1.2 agree on. */
export function toYaml(value: unknown): string {
  // Loading it takes a fifth of the time of a command, so only this format does.
  const { stringify } = require("yaml") as typeof import("yaml");
  return stringify(JSON.parse(toJson(value)), {
    customTags: (tags) => [quoted, exponential, ...tags],
    lineWidth: 0,
  }).slice(0, -1);
}
