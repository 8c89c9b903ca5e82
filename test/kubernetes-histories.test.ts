import fc from "fast-check";
import { Eq, MaxDetail } from "modelwatch";
import { Progress } from "modelwatch/kubernetes";
import { expect, test, vi } from "vitest";
import { object, Pod, pods, setUp, until, Widget, widgets } from "./support/cluster.js";
import { runs } from "./support/harness.js";

// A history has many failures in a row, and the waits between them are not its subject.
vi.mock("../src/controller/backoff.js", () => ({
  delayAfter: (failures) => Math.min(2 ** failures, 100),
}));

const SOURCES = [
  { ...pods, namespace: "shop", labelSelector: "app=web" },
  { ...pods, namespace: "lab" },
  widgets,
];

const selects = ({ namespace, labelSelector }, { metadata }) =>
  (!namespace || metadata.namespace === namespace) &&
  (!labelSelector || metadata.labels.app === "web");

const target = {
  kind: fc.constantFrom("Pod", "Pod", "Widget"),
  namespace: fc.constantFrom("shop", "lab"),
  name: fc.constantFrom(..."abcde"),
};
const content = {
  ...target,
  app: fc.constantFrom("web", "web", "db"),
  note: fc.string({ unit: fc.constantFrom(...'"\\]}[{<\né日🙂'), minLength: 8, maxLength: 40 }),
};
const bytes = fc.integer({ min: 0, max: 700, noBias: true });
const fault = fc.oneof(
  fc.constantFrom(403, 500, 503, { code: 429, retryAfter: 0 }, "silence", "compaction"),
  fc.record({ cut: bytes, cleanly: fc.boolean() }),
  fc.record({ stall: bytes }),
);
const step = (weight, action, fields = {}) => ({
  weight,
  arbitrary: fc.record({ action: fc.constant(action), ...fields }),
});
const history = fc.record({
  first: fc.array(fc.record(content), { minLength: 16, maxLength: 24 }),
  /** Where the first pages that follow another are cut. */
  cuts: fc.array(fc.integer({ min: 300, max: 800, noBias: true }), { minLength: 1, maxLength: 3 }),
  pageSize: fc.constantFrom(1, 2, 2, 3),
  gzipAbove: fc.constantFrom(0, Infinity, Infinity),
  piece: fc.constantFrom(61, 257, Infinity),
  steps: fc.array(
    fc.oneof(
      step(10, "put", content),
      step(4, "remove", target),
      step(5, "fail", {
        when: fc.constantFrom("discover", "list", "page", "check", "watch"),
        fault,
      }),
      step(4, "requests", { count: fc.integer({ min: 1, max: 6 }) }),
      step(2, "cut", { bytes }),
      step(2, "stop"),
      step(3, "start"),
      step(2, "compact"),
      step(1, "restore", { back: fc.integer({ min: 1, max: 8 }), overtaken: fc.boolean() }),
      ...["drop", "mute", "bookmark", "crd", "settle"].map((action) => step(1, action)),
    ),
    { minLength: 20, maxLength: 50, size: "max" },
  ),
});

/** One cluster and its mirror. Each method is a step of a history. */
class Run {
  /** The uids that have left the server or a selector, and those that a restore may have rewound. */
  #left = new Set();
  #rewound = new Set();
  #serial = 0;
  #cluster;

  constructor(world) {
    this.world = world;
    this.server = world.server;
  }

  put({ kind, namespace, name, app, note }) {
    if (kind === "Widget" && !this.server.hasWidgets) return;
    const spec = { note, serial: ++this.#serial };
    const made = this.server.put(object(kind, name, { spec }, { namespace, labels: { app } }));
    if (kind === "Pod" && namespace === "shop" && app !== "web") this.#left.add(made.metadata.uid);
  }

  remove({ kind, namespace, name }) {
    const isIt = ({ metadata }) => metadata.name === name && metadata.namespace === namespace;
    const found = this.server.objects(kind).find(isIt);
    if (!found) return;
    this.#left.add(found.metadata.uid);
    this.server.remove(found);
  }

  fail({ when, fault }) {
    this.server.fail(
      when === "page" ? (request) => request.continue : when,
      fault === "compaction" ? () => this.server.compact() : fault,
    );
  }

  /** Lets the mirror get a little further, so that the next step meets it anywhere. */
  async requests({ count }) {
    const until = this.server.requests.length + count;
    for (let turn = 0; turn < 20 && this.#cluster && this.server.requests.length < until; turn++) {
      await new Promise((resolve) => setTimeout(resolve, 1));
    }
  }

  cut({ bytes }) {
    for (const { reply } of this.server.watches) {
      Object.assign(reply, { left: bytes, fault: { cut: bytes } });
    }
  }

  drop = () => this.server.drop();
  mute = () => this.server.mute();
  bookmark = () => this.server.bookmark();

  compact() {
    this.server.drop();
    this.server.compact();
  }

  crd() {
    if (!this.server.hasWidgets) return this.server.installWidgets();
    for (const { metadata } of this.server.objects("Widget")) this.#left.add(metadata.uid);
    this.server.uninstallWidgets();
  }

  start({ relist } = {}) {
    this.#cluster ??= this.world.start(SOURCES, { timeout: 400, relist });
  }

  /** Wherever a mirror stops, its rows are the server's at its saved version. */
  async stop() {
    await this.#cluster?.stop();
    this.#cluster = undefined;
    for (const source of SOURCES) {
      const version = Number(this.#saved(source)?.resourceVersion ?? 0);
      expect(this.#held(source)).toEqual(this.#served(source, version));
    }
  }

  /** Where the new versions overtake the saved one unseen, only a relist can tell. */
  async restore({ back, overtaken }) {
    const { server } = this;
    if (overtaken) await this.stop();
    if (!server.hasWidgets) server.installWidgets();
    const version = server.version - back;
    for (let at = version; at <= server.version; at++) {
      for (const { metadata } of ["Pod", "Widget"].flatMap((kind) => server.objects(kind, at))) {
        const kept = ["Pod", "Widget"].flatMap((kind) => server.objects(kind, version));
        if (!kept.some((it) => it.metadata === metadata)) this.#rewound.add(metadata.uid);
      }
    }
    server.faults = [];
    server.restore(version);
    if (overtaken) {
      const content = { kind: "Pod", namespace: "lab", name: "a", app: "web", note: "" };
      for (let count = 0; count <= back; count++) this.put(content);
      const since = Date.now();
      this.start({ relist: 1 });
      await until(() => {
        for (const source of SOURCES) expect(+this.#saved(source)?.listed).toBeGreaterThan(since);
      });
      return this.stop();
    }
    // A server that is starting refuses at first, so no watch goes on from a list of the old one.
    for (const { kind, namespace } of SOURCES) {
      server.fail(
        (it) => it.verb === "watch" && it.kind === kind && it.namespace === namespace,
        403,
      );
    }
    const since = server.requests.length;
    await this.settle();
    await until(() => {
      const watches = server.requests.slice(since).filter((it) => it.verb === "watch");
      for (const { kind, namespace } of SOURCES) {
        const own = watches.filter((it) => it.kind === kind && it.namespace === namespace);
        expect(own.length).toBeGreaterThan(1);
      }
    });
  }

  async settle() {
    this.start();
    await until(() => {
      for (const source of SOURCES) expect(this.#held(source)).toEqual(this.#served(source));
    });
  }

  /** Whether an event is about an object that has not changed. */
  isNeedless({ action, model: { uid, object }, updated }) {
    if (action === "created") return false;
    if (action === "deleted") return !this.#left.has(uid) && !this.#rewound.has(uid);
    const gain = updated.object.spec.serial - object.spec.serial;
    return gain === 0 || (gain < 0 && !this.#rewound.has(uid));
  }

  #saved({ kind, namespace }) {
    return this.world.db.get(Progress, namespace ? `${kind}:${namespace}` : kind);
  }

  #held({ model, namespace }) {
    const predicate = namespace && Eq("namespace", namespace);
    const options = { predicate, sort: ["namespace", "name"], detail: MaxDetail };
    return this.world.db.list(model, options).map((row) => row.object);
  }

  #served(source, version = undefined) {
    return this.server.objects(source.kind, version).filter((it) => selects(source, it));
  }
}

async function play({ first, cuts, steps, piece, ...settings }) {
  const cleanUps = [];
  try {
    const world = await setUp({ onTestFinished: (it) => cleanUps.unshift(it) });
    const run = new Run(world);
    Object.assign(world.server, settings, { piece: () => piece }).installWidgets();
    const needless = [];
    const check = (event) => void (run.isNeedless(event) && needless.push(event));
    const watch = world.db.watch([Pod, Widget], check, { detail: MaxDetail });
    for (const content of first) run.put(content);
    for (const cut of cuts) run.fail({ when: "page", fault: { cut } });
    run.start();
    for (const it of steps) await run[it.action](it);
    await run.settle();
    await run.stop();
    await watch.caughtUp();
    expect(needless).toEqual([]);
    // A cut line is no event, and a page that came twice is no duplicate.
    expect(world.errors.filter((it) => /left out|not an event/.test(it))).toEqual([]);
  } finally {
    for (const cleanUp of cleanUps) await cleanUp();
  }
}

// Histories mostly wait, so several seeds run together. Timing differs between runs, so none is shrunk.
test.concurrent.for([0, 1, 2])(
  "through any history and any faults the store ends equal to the server, and no unchanged object gives an event (%d)",
  async (lane) => {
    const { seed, numRuns } = runs(3);
    const options = { seed: seed + lane, numRuns, endOnFailure: true };
    await fc.assert(fc.asyncProperty(history, play), options);
  },
);
