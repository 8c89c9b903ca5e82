// Cuts text into documents: JSON values one after another, or a YAML stream.
import { isMap, LineCounter, parseAllDocuments, type ScalarTag } from "yaml";

export interface Document {
  readonly value: NonNullable<unknown>;
  /** Where it begins. */
  readonly line: number;
}

export const JSON_FILE = /\.(?:json|jsonl|ndjson)$/i;
export const YAML_FILE = /\.ya?ml$/i;

/** Empty documents are left out. */
export function toDocuments(text: string, path: string): Document[] {
  if (JSON_FILE.test(path)) return fromJson(text);
  if (!/^\s*[{[]/.test(text)) return fromYaml(text);
  try {
    return fromJson(text);
  } catch (error) {
    if (YAML_FILE.test(path) || /^---/m.test(text)) return fromYaml(text);
    throw error;
  }
}

function finite(_: unknown, value: unknown): unknown {
  if (typeof value !== "number" || Number.isFinite(value)) return value;
  throw new Error(`JSON has no form for the number ${value}`);
}

function fromJson(text: string): Document[] {
  const documents: Document[] = [];
  let [start, line] = [0, 1];
  const advance = (end: number): string => {
    const passed = text.slice(start, end);
    start = end;
    line += passed.match(/\r\n?|\n/g)?.length ?? 0;
    return passed;
  };
  // Files that were joined may each have had a byte-order mark, which \s matches.
  const visible = /\S/g;
  for (let found = visible.exec(text); found; found = visible.exec(text)) {
    advance(found.index);
    const first = line;
    visible.lastIndex = endOfValue(text, start);
    try {
      const value = JSON.parse(advance(visible.lastIndex), finite);
      if (value !== null) documents.push({ value, line: first });
    } catch (error) {
      throw new Error(
        `not valid JSON, in the value from line ${first}: ${(error as Error).message}`,
      );
    }
  }
  return documents;
}

/** Just past the bracket that closes the first one. `JSON.parse` judges what is between them. */
function endOfValue(text: string, start: number): number {
  let [depth, inString] = [0, false];
  for (let at = start; at < text.length; at++) {
    const character = text[at];
    if (character === '"') inString = !inString;
    else if (inString) at += Number(character === "\\");
    else if (character === "{" || character === "[") depth++;
    else if ((character === "}" || character === "]") && --depth <= 0) return at + 1;
  }
  return text.length;
}

/** Kubernetes reads these as YAML 1.1 does, but leaves timestamps as text, as YAML 1.2 does. */
const OLDER_FORMS: ScalarTag[] = [
  {
    tag: "tag:yaml.org,2002:int",
    default: true,
    test: /^0[0-7]+$/,
    resolve: (text) => Number.parseInt(text, 8),
  },
  {
    tag: "tag:yaml.org,2002:bool",
    default: true,
    test: /^(?:[Yy]es|YES|[Nn]o|NO|[Oo]n|ON|[Oo]ff|OFF)$/,
    resolve: (text) => /^(?:yes|on)$/i.test(text),
  },
];

/** `helm install --dry-run` and `helm get all` end with prose. */
function withoutNotes(text: string): string {
  return /^MANIFEST:$/m.test(text) ? text.replace(/^NOTES:$.*/ms, "") : text;
}

function fromYaml(text: string): Document[] {
  const lineCounter = new LineCounter();
  const stream = parseAllDocuments(
    withoutNotes(text.replace(/\r\n?/g, "\n").replace(/^\ufeff/gm, "")),
    {
      schema: "core",
      customTags: (tags) => [...OLDER_FORMS, ...tags],
      resolveKnownTags: false,
      merge: true,
      stringKeys: true,
      // Charts often repeat a label, and the last one counts.
      uniqueKeys: false,
      prettyErrors: false,
      lineCounter,
    },
  );
  const lineAt = (offset = 0): number => lineCounter.linePos(offset).line;
  return stream.flatMap((document) => {
    const [error] = document.errors;
    const line = lineAt(error ? error.pos[0] : document.contents?.range[0]);
    try {
      if (error) throw error;
      const keys = isMap(document.contents) ? document.contents.items.map(({ key }) => key) : [];
      if (keys.filter((key) => String(key) === "kind").length > 1)
        throw new Error("it has more than one kind. Put --- between the objects");
      // Through JSON, which refuses an alias that contains itself.
      const value = JSON.parse(JSON.stringify(document.toJS(), finite));
      return value === null ? [] : { value, line };
    } catch (cause) {
      const advice = /\{\{-? *[.$a-z]/.test(text)
        ? ". If it is a template, run helm template first."
        : "";
      throw new Error(`not valid YAML, at line ${line}: ${(cause as Error).message}${advice}`);
    }
  });
}
