import { type Model, model, open, Selector } from "../index.js";
import { resolveKinds, type Served } from "../kubernetes/discovery.js";
import { failureOf } from "../kubernetes/failure.js";
import type { Follower } from "../kubernetes/follower.js";
import { startMirror } from "../kubernetes/mirror.js";
import { Progress, resource } from "../kubernetes/models.js";
import { serverOf } from "../kubernetes/request.js";
import type { KubeConfig, Source } from "../kubernetes/types.js";
import { interrupted } from "./interrupt.js";
import { print, toText } from "./output.js";

interface Options {
  readonly kubeconfig: string;
  readonly namespace?: string;
  readonly selector?: string;
}

const DISCOVERY_TIMEOUT = 30_000;

export async function mirror(
  file: string,
  names: readonly string[],
  options: Options,
): Promise<void> {
  // The server would refuse a bad selector too, but the mirror would go on asking.
  Selector(options.selector ?? "");
  const config = await load(options.kubeconfig);
  const connection = { config, timeout: DISCOVERY_TIMEOUT, signal: new AbortController().signal };
  const asked = names.flatMap((name) => name.split(",")).filter(Boolean);
  const found = await resolveKinds(connection, asked).catch((error) => {
    throw failureOf(serverOf(config), error);
  });
  const kinds = [...new Map(found.map((it) => [`${it.apiVersion} ${it.kind}`, it])).values()];
  const sources = kinds.map((it) => toSource(it, kinds, options));
  const models = sources.map((source) => source.model);

  const stopped = interrupted();
  const db = await open(file, [...models, Progress]);
  const line = new ProgressLine();
  const error = (failure: Error): void => line.above(`warning: ${failure.message}`);
  const { mirror: cluster, followers } = startMirror(db, config, sources, { error });
  const timer = setInterval(() => line.show(followers), process.stderr.isTTY ? 100 : 2000);
  const announced = cluster.synced().then(
    () => {
      line.clear();
      const counts = models.map((it: Model) => `${db.count(it)} ${it.name}`).join(", ");
      return print([toText(`In sync: ${counts}. Watching for changes; Ctrl-C stops.`)]);
    },
    () => {},
  );
  await stopped;
  clearInterval(timer);
  line.clear();
  await Promise.all([db.close(), announced]);
}

/** Reads the named file and no other: neither the default kubeconfig nor a Pod's own credentials. */
async function load(path: string): Promise<KubeConfig> {
  const { KubeConfig } = await import("@kubernetes/client-node").catch((cause) => {
    const problem =
      cause.code === "ERR_MODULE_NOT_FOUND"
        ? "mirror needs the Kubernetes client."
        : `The Kubernetes client did not load (${cause.message}). Its version 2 needs Node 22.19.`;
    throw new Error(`${problem} Run npm install @kubernetes/client-node@1.`);
  });
  const config = new KubeConfig();
  try {
    config.loadFromFile(path);
  } catch (error) {
    // The YAML parser's later lines quote the file, credentials included.
    throw new Error(
      `Cannot read the kubeconfig ${path}: ${(error as Error).message.split("\n", 1)}`,
    );
  }
  if (config.getCurrentCluster()) return config;
  throw new Error(`The kubeconfig ${path} has no current cluster. Set its current-context.`);
}

function toSource(served: Served, all: readonly Served[], options: Options): Source {
  const { apiVersion, kind, name, verbs = ["watch"] } = served;
  if (!verbs.includes("watch")) throw new Error(`The server does not let ${name} be watched.`);
  const ambiguous = kind === Progress.name || all.some((it) => it !== served && it.kind === kind);
  const qualified = ambiguous && apiVersion.includes("/");
  return {
    model: model(
      qualified ? `${kind}.${apiVersion.split("/").reverse().join(".")}` : kind,
      resource(),
    ),
    apiVersion,
    kind,
    namespace: served.namespaced ? options.namespace : undefined,
    labelSelector: options.selector,
  };
}

/** One line on a terminal, written over as the lists grow. Elsewhere, a line each time. */
class ProgressLine {
  #shown = "";

  show(followers: readonly Follower[]): void {
    const listing = followers.filter(({ status }) => status.state === "listing");
    const counts = listing.map(({ status, listed }) => `${status.kind} ${listed ?? 0}`);
    const text = counts.length ? toText(`Listing: ${counts.join(", ")}`) : "";
    if (text === this.#shown) return;
    this.clear();
    this.#shown = text;
    const { isTTY, columns } = process.stderr;
    if (text) process.stderr.write(isTTY ? text.slice(0, (columns || 80) - 1) : `${text}\n`);
  }

  above(message: string): void {
    this.clear();
    process.stderr.write(`${toText(message)}\n`);
  }

  clear(): void {
    if (this.#shown && process.stderr.isTTY) process.stderr.write("\r\u001b[K");
    this.#shown = "";
  }
}
