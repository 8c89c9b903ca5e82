#!/usr/bin/env node
import { createRequire } from "node:module";
import { Command, InvalidArgumentError, Option } from "commander";
import { type FieldTerm, parseFieldSelector } from "./field-selector.js";
import { get } from "./get.js";
import { exitOnInterrupt } from "./interrupt.js";
import { escapeControls, FORMAT_NAMES } from "./output.js";
import { schema } from "./schema.js";
import { stats } from "./stats.js";
import { watch } from "./watch.js";

function wholeNumber(text: string): number {
  if (/^\d+$/.test(text) && Number.isSafeInteger(Number(text))) return Number(text);
  throw new InvalidArgumentError("Give a whole number.");
}

function fields(text: string, earlier: string[] = []): string[] {
  return [...earlier, ...text.split(",").map((name) => name.trim())];
}

const selector = (): Option =>
  new Option("-l, --selector <selector>", "only rows whose labels match, as in app=web,tier!=db");

const fieldSelector = (): Option =>
  new Option(
    "--field-selector <selector>",
    "only rows whose fields match, as in node=a,phase!=Running",
  ).argParser((text, earlier: FieldTerm[] = []) => [...earlier, ...parseFieldSelector(text)]);

const output = (): Option =>
  new Option("-o, --output <format>", "the format").choices(FORMAT_NAMES).default("table");

const examples = (...lines: string[]): string =>
  `\nExamples:\n${lines.map((line) => `  modelwatch ${line}`).join("\n")}`;

function oneLine(message: string): string {
  return `${escapeControls(message.trim().replace(/\s*\n\s*/g, " "))}\n`;
}

const program = new Command("modelwatch")
  .description(
    "Look into a modelwatch store while its owner is running, or mirror a cluster into one.",
  )
  .version(createRequire(import.meta.url)("../../package.json").version)
  .configureOutput({ outputError: (message, write) => write(oneLine(message)) })
  .addHelpText(
    "after",
    examples("schema inventory.db", "get inventory.db VM -l tier=front", "watch inventory.db VM"),
  );

program
  .command("schema")
  .description("show the models, their tags and references")
  .argument("<file>", "the store")
  .option("--sql", "show the DDL")
  .addHelpText("after", examples("schema inventory.db", "schema inventory.db --sql"))
  .action(schema);

program
  .command("get")
  .description("print a model's rows, or one of them")
  .argument("<file>", "the store")
  .argument("<model>", "the model's name")
  .argument("[key]", "a primary key, or the parts of a natural key joined by /")
  .addOption(selector())
  .addOption(fieldSelector())
  .option("--fields <fields>", "only these fields, of any detail level: name,cpu", fields)
  .option("--sort <fields>", "fields to sort by, with - for descending: name,-cpu", fields)
  .option("--limit <rows>", "the most rows to print", wholeNumber)
  .option("--detail <level>", "fields up to this level (default: 0, or 9 with a key)", wholeNumber)
  .addOption(output())
  .addHelpText(
    "after",
    examples(
      "get inventory.db VM --sort -cpu --limit 10",
      "get inventory.db VM -l 'tier in (front,edge)' -o csv",
      "get inventory.db VM --field-selector host=h1,cpu!=1 --fields name,cpu",
      "get inventory.db VM shop/web -o yaml",
    ),
  )
  .action(get);

program
  .command("watch")
  .description("print a line for each change, until Ctrl-C")
  .argument("<file>", "the store")
  .argument("[models...]", "the models' names (default: all)")
  .addOption(selector())
  .addOption(fieldSelector())
  .option("--fields <fields>", "only these fields, and the updates that change them", fields)
  .option("--since <position>", "resume after this position, with no snapshot", wholeNumber)
  .option("--no-snapshot", "leave out the rows that are there already")
  .addOption(output())
  .addHelpText(
    "after",
    examples(
      "watch inventory.db",
      "watch inventory.db VM --field-selector host=h1 --fields cpu",
      "watch inventory.db VM Host --no-snapshot -o jsonl",
    ),
  )
  .action(watch);

program
  .command("stats")
  .description("show row counts, file sizes and the journal's range")
  .argument("<file>", "the store")
  .addHelpText("after", examples("stats inventory.db"))
  .action(stats);

program
  .command("mirror")
  .description("keep a live copy of a cluster's objects, until Ctrl-C")
  .argument("<file>", "the store, which is made where there is none")
  .argument("<kinds...>", "as for kubectl: pods, deploy, widgets.example.com")
  .requiredOption("--kubeconfig <path>", "the cluster and the credentials; no other is read")
  .option("-n, --namespace <namespace>", "only this namespace (default: all)")
  .addOption(selector())
  .addHelpText(
    "after",
    examples("mirror cluster.db pods deploy --kubeconfig ~/.kube/config -n shop"),
  )
  // Loaded on demand, so that the other commands start without TLS and the Kubernetes code.
  .action(async (file, kinds, options) =>
    (await import("./mirror.js")).mirror(file, kinds, options),
  );

/** kubectl takes `-o=yaml`, where commander would keep the `=` in the value. */
function withoutShortEquals(args: readonly string[]): string[] {
  const end = args.includes("--") ? args.indexOf("--") : args.length;
  return args.flatMap((arg, at) => (at < end && /^(-[lno])=(.*)$/s.exec(arg)?.slice(1)) || arg);
}

function fail(error: unknown): never {
  process.stderr.write(oneLine(`error: ${(error as Error).message}`));
  process.exit(1);
}

exitOnInterrupt();
process.stdout.on("error", (error: NodeJS.ErrnoException) =>
  error.code === "EPIPE" ? process.exit(0) : fail(error),
);
await program.parseAsync(withoutShortEquals(process.argv)).catch(fail);
