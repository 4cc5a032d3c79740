// Runs in Neuroglancer's page: it opens the link's state, and adds the keys for proofreading.
(() => {
  const START_MS = 600;
  const POLL_MS = 1000;
  const FIELD_NM = 1200;
  const FROM_EDITS = { annotations: undefined };
  // Colours are written as blue, green, red.
  const PART_COLOURS = [0x008cff, 0xff9c33, 0x33f0f0];
  const MARK_COLOURS = { point: 0x00ffff, gone: 0x808080, pre: 0x3333ff, post: 0xff8033, ...PART_COLOURS };
  const KIND_COLOURS = { axon: 0x009fe6n, dendrite: 0xe9b456n, glia: 0x739e00n, cell_body: 0xa779ccn };
  const OTHER_COLOUR = 0x808080n;
  const SECOND_POINTS = {
    merge: "the other side of the merge",
    split: "the other side of the split",
    add: "the neuron that receives",
    pair: "the neuron that receives",
  };

  // Neuroglancer would read the address before it is ready, so that is emptied until then.
  const link = location.hash.slice(2) || sessionStorage.getItem("link");
  history.replaceState(null, "", "#");
  if (link) sessionStorage.setItem("link", link);

  // What this tab has done outlasts a reload: its edits, its place in each series, and its open question.
  const tab = JSON.parse(sessionStorage.getItem("work") ?? '{"made": [], "tickets": {}, "asking": null}');
  const rememberTab = () => sessionStorage.setItem("work", JSON.stringify(tab));

  let shown = { synapses: [], kinds: {} };
  let question = null;
  let isAnswered = false;
  let beforeQuestions = null;
  let firstPoint = null;
  let labelledAt = null;
  let partnersAt = null;
  let storedKinds = null;
  let tasks = Promise.resolve();

  const part = (name) => document.getElementById(`smartem-${name}`);
  const layer = (name) => viewer.layerManager.getLayerByName(name)?.layer;
  const segments = (name = "neurons") => layer(name).displayState.segmentationGroupState.value;
  const colours = (name = "neurons") => layer(name).displayState.segmentationColorGroupState.value.segmentStatedColors;
  const centreOf = (voxel) => Float32Array.from([...voxel].reverse(), (at) => at + 0.5);

  function say(message) {
    part("message").textContent = message;
  }

  // One at a time, so that an old reply never overtakes a new one, and each sees what the last has done.
  function inTurn(task) {
    tasks = tasks.then(task).catch((error) => {
      isAnswered = false;
      say(`No answer from smartem view (${error.message}). Check the table for your last edit.`);
    });
    return tasks;
  }

  function button(words, act) {
    const made = document.createElement("button");
    made.textContent = words;
    made.onclick = () => {
      made.blur();
      act();
    };
    return made;
  }

  function drawMarks() {
    const marks = [...(question?.marks.entries() ?? shown.synapses)];
    if (firstPoint) marks.push(["point", firstPoint.voxel]);
    const annotations = layer("marks").localAnnotations;
    annotations.clear();
    marks.forEach(([kind, voxel], number) => {
      const mark = { id: `${number}`, type: 0, point: centreOf(voxel), properties: [MARK_COLOURS[kind]] };
      annotations.add(mark).dispose();
    });
  }

  function select(neurons, only, name) {
    if (only) segments(name).selectedSegments.clear();
    segments(name).selectedSegments.add(neurons.map(BigInt));
    segments(name).visibleSegments.add(neurons.map(BigInt));
  }

  function setSource(name, path) {
    const [source] = layer(name).dataSources;
    source.spec = { ...source.spec, url: `precomputed://${location.origin}/${path}`, transform: undefined };
  }

  // The meshes are those of the last analysis, so merged neurons are shown as sets of them.
  function drawAsOne(groups) {
    const { visibleSegments, segmentEquivalences } = segments();
    const visible = [...visibleSegments];
    segmentEquivalences.clear();
    for (const [first, ...others] of groups) {
      for (const other of others) segmentEquivalences.link(BigInt(first), BigInt(other));
    }
    select(visible.map((neuron) => segmentEquivalences.get(neuron)));
  }

  function paintNeurons() {
    colours().clear();
    // One signal for each neuron would redraw the page as often.
    for (const [id, kind] of Object.entries(storedKinds ? { ...storedKinds, ...shown.kinds } : {})) {
      colours().set_(BigInt(id), KIND_COLOURS[kind.replace(" ", "_")] ?? OTHER_COLOUR);
    }
    question?.neurons.forEach((id, number) => colours().set_(BigInt(id), BigInt(PART_COLOURS[number])));
    colours().changed.dispatch(null, true);
  }

  // Follow the table of edits, whichever tab has changed it.
  async function follow(reply) {
    if (shown.analysis && reply.analysis !== shown.analysis) {
      location.reload();
      await new Promise(() => {});
    }
    const before = shown;
    shown = reply;
    if (reply.version !== before.version) {
      if (reply.has_changes || before.has_changes) setSource("neurons", `live/${reply.version}`);
      drawAsOne(reply.merged);
    }
    if (reply.table === before.table) return;
    drawMarks();
    if (storedKinds) paintNeurons();
    if (partnersAt) listPartners(await post({ action: "partners", voxels: [partnersAt] }));
  }

  function listPartners({ neuron, title, partners = [] }) {
    const entries = partners.map(({ role, neuron: partner, title: other, synapses }) => {
      let visits = 0;
      return button(`${role} ${other}: ${synapses.length} synapse(s)`, () => {
        const number = visits++ % synapses.length;
        viewer.position.value = centreOf(synapses[number]);
        select([neuron, partner], true);
        say(`Neuron ${title} ${role} ${other}: synapse ${number + 1} of ${synapses.length}.`);
      });
    });
    part("partners").replaceChildren(...entries);
  }

  // Other neurons' colours and the synapses' dots would be taken for those of the question.
  function setNeuronsAside(isAside) {
    const { selectedAlpha, notSelectedAlpha, objectAlpha } = layer("neurons").displayState;
    const dots = viewer.layerManager.getLayerByName("synapses");
    if (isAside && !beforeQuestions) {
      const alphas = [selectedAlpha, notSelectedAlpha, objectAlpha];
      beforeQuestions = { json: layer("neurons").toJSON(), alphas: alphas.map((own) => [own, own.value]), hadDots: dots?.visible };
      dots?.setVisible(false);
      [selectedAlpha.value, notSelectedAlpha.value, objectAlpha.value] = [0, 0, 0.3];
    } else if (!isAside && beforeQuestions) {
      for (const [alpha, value] of beforeQuestions.alphas) alpha.value = value;
      if (!segments().visibleSegments.size) select(beforeQuestions.json.segments?.filter((id) => id[0] !== "!") ?? []);
      dots?.setVisible(beforeQuestions.hadDots);
      beforeQuestions = null;
    }
    viewer.layerManager.getLayerByName("question").setVisible(isAside);
  }

  function zoomTo({ marks: [first, second], space_nm: spaceNm }) {
    const [here, there] = [first, second].map(centreOf);
    viewer.position.value = here.map((at, axis) => (axis === 2 ? at : (at + there[axis]) / 2));
    const unitNm = 1e9 * Math.min(...viewer.coordinateSpace.value.scales);
    const panel = document.querySelector(".neuroglancer-rendered-data-panel");
    viewer.crossSectionScale.value = FIELD_NM / unitNm / Math.min(panel.clientWidth, panel.clientHeight);
    viewer.projectionScale.value = spaceNm / unitNm;
    viewer.showAxisLines.value = false;
  }

  function showQuestion(asked) {
    question = asked;
    isAnswered = false;
    tab.asking = asked?.ticket.series ?? null;
    part("question").hidden = !asked;
    setNeuronsAside(Boolean(asked));
    if (asked) {
      tab.tickets[tab.asking] = asked.ticket;
      for (const name of ["title", "words", "progress"]) part(name).textContent = asked[name];
      part("title").dataset.title = asked.title;
      const choices = asked.choices.map(({ key, words }) => button(`${key}: ${words}`, () => answer(key)));
      part("choices").replaceChildren(...choices);
      setSource("question", `highlight/${asked.highlight}`);
      PART_COLOURS.forEach((colour, number) => colours("question").set(BigInt(number + 1), BigInt(colour)));
      layer("question").displayState.selectedAlpha.value = 0.22;
      select([1, 2, 3], true, "question");
      select(asked.neurons, true);
      zoomTo(asked);
    }
    rememberTab();
    paintNeurons();
    drawMarks();
  }

  async function post(request) {
    const response = await fetch("/edit", {
      method: "POST",
      headers: { "X-Token": localStorage.getItem("token") ?? "" },
      body: JSON.stringify({ ...request, analysis: shown.analysis }),
    });
    return { ...(await response.json()), ok: response.ok };
  }

  async function ask(request) {
    const reply = await post(request);
    isAnswered &&= request.action !== "answer";
    if (reply.made) tab.made.push({ id: reply.made, ticket: request.ticket });
    rememberTab();
    if (reply.ok) await follow(reply);
    if (reply.question !== undefined) showQuestion(reply.question);
    if (reply.show) select(reply.show);
    if (reply.partners) listPartners(reply);
    say(reply.message);
    return reply;
  }

  async function poll() {
    await inTurn(async () => {
      const reply = await post({ action: "state" }).catch(() => ({})); // It may be restarting.
      if (!reply.ok) return;
      if (reply.table !== shown.table && !firstPoint) say(`The table was changed elsewhere. ${reply.message}`);
      await follow(reply);
    });
    setTimeout(poll, POLL_MS);
  }

  // A question that is not on the screen is shown again, and not passed over.
  function step(series, way) {
    const ticket = tab.tickets[series] ?? { series };
    return ask({ action: "question", ticket, step: tab.asking === series || way < 0 ? way : 0 });
  }

  // A second press, before the next question is on the screen, would answer one that nobody has seen.
  function answer(key) {
    if (isAnswered) return;
    isAnswered = true;
    const { ticket } = question;
    inTurn(() => ask({ action: "answer", ticket, key }));
  }

  async function undoOwn() {
    if (!tab.made.length) return say("This tab has made no edit. U undoes the last one of anyone.");
    const { id, ticket } = tab.made.at(-1);
    const { message, ok } = await ask({ action: "retract", id });
    tab.made.pop();
    rememberTab();
    if (ok && ticket) await ask({ action: "question", ticket });
    return say(message);
  }

  function pointed() {
    if (!viewer.mouseState.updateUnconditionally()) return say("Put the pointer on the image first.");
    return [...viewer.mouseState.position].slice(0, 3).map(Math.floor).reverse();
  }

  function atPointer(action) {
    const voxel = pointed();
    if (!voxel) return;
    const voxels = firstPoint?.action === action ? [firstPoint.voxel, voxel] : [voxel];
    firstPoint = action in SECOND_POINTS && voxels.length === 1 ? { action, voxel } : null;
    drawMarks();
    if (action === "partners") partnersAt = voxel;
    if (firstPoint) say(`Now point at ${SECOND_POINTS[action]}, and press the key again.`);
    else inTurn(() => ask({ action, voxels }));
  }

  function openLabelForm() {
    if (!(labelledAt = pointed())) return;
    part("label").reset();
    part("label").hidden = false;
    part("label").elements.title.focus();
    say("Give the neuron a name, a kind or both.");
  }

  function setLabels(event) {
    event.preventDefault();
    const { title, kind } = part("label").elements;
    for (const [action, label] of [["name", title.value.trim()], ["kind", kind.value]]) {
      if (label) inTurn(() => ask({ action, label, voxels: [labelledAt] }));
    }
    closeLabelForm();
  }

  function closeLabelForm() {
    if (part("label").contains(document.activeElement)) document.activeElement.blur();
    part("label").hidden = true;
  }

  async function colourByKind() {
    if (storedKinds) {
      storedKinds = null;
      paintNeurons();
      return say("Each neuron has its own colour again.");
    }
    const { inline } = await fetch("/precomputed/neurons/properties/info").then((r) => (r.ok ? r.json() : {}));
    const kinds = inline?.properties.find(({ id }) => id === "kind");
    if (!kinds) return say("The table of neurons has no kinds. Run the analysis.");
    storedKinds = Object.fromEntries(inline.ids.map((id, row) => [id, kinds.tags[kinds.values[row][0]]]));
    paintNeurons();
    return say("Axons are orange, dendrites blue, glia green, cell bodies pink, and the rest grey.");
  }

  function clear() {
    firstPoint = partnersAt = null;
    part("partners").replaceChildren();
    closeLabelForm();
    if (question) showQuestion(null);
    else drawMarks();
  }

  const AT_POINTER = { m: "merge", c: "split", j: "reject", t: "turn", s: "add", r: "pair", p: "partners" };
  const noQuestion = () => say("Press q for a proposal first, or a for the audit.");
  const KEYS = {
    ...Object.fromEntries(Object.entries(AT_POINTER).map(([key, action]) => [key, () => atPointer(action)])),
    n: openLabelForm,
    K: () => inTurn(colourByKind),
    u: () => inTurn(undoOwn),
    U: () => inTurn(() => ask({ action: "undo" })),
    q: () => inTurn(() => step("queue", 1)),
    w: () => inTurn(() => step("queue", -1)),
    a: () => inTurn(() => step("audit", 0)),
    y: noQuestion,
    k: noQuestion,
  };

  const isField = (element) => element.closest("input, textarea, select, [contenteditable=true]");

  function onKey(event) {
    if (event.key === "Escape") clear();
    if (isField(event.target)) {
      // Neuroglancer still gets the key, and runs the search.
      const isSearch = event.target.matches(".neuroglancer-segment-list-query");
      if (isSearch && event.key === "Enter") setTimeout(() => event.target.blur());
      return;
    }
    if (event.ctrlKey || event.altKey || event.metaKey) return;
    const isChoice = question?.choices.some(({ key }) => key === event.key);
    if (!isChoice && !Object.hasOwn(KEYS, event.key)) return;
    event.preventDefault();
    event.stopImmediatePropagation();
    if (event.repeat) return;
    if (isChoice) answer(event.key);
    else KEYS[event.key]();
  }

  // Who moves from a search to the image means the keys for the image.
  function onPointerOver(event) {
    const field = isField(document.activeElement);
    const isOnImage = event.target.closest(".neuroglancer-rendered-data-panel");
    if (field && isOnImage && !part("label").contains(field)) field.blur();
  }

  // The address always shows the present view, without the token, so it can be kept as a link.
  function keepAddress() {
    const state = viewer.state.toJSON();
    const layers = state.layers?.map((each) => {
      if (each.name === "question") return { ...each, visible: false };
      if (each.name === "synapses" && beforeQuestions) return { ...each, visible: beforeQuestions.hadDots };
      if (each.name !== "neurons") return each;
      const own = { ...each, ...(beforeQuestions?.json ?? {}) };
      if (beforeQuestions) own.objectAlpha = beforeQuestions.json.objectAlpha;
      // A colour for every neuron would not fit into an address.
      return storedKinds || question ? { ...own, segmentColors: undefined } : own;
    });
    const text = encodeURIComponent(JSON.stringify({ ...state, layers }, (_, v) => (typeof v === "bigint" ? `${v}` : v)));
    if (text === sessionStorage.getItem("link") && location.hash.length > 2) return;
    sessionStorage.setItem("link", text);
    history.replaceState(null, "", `#!${text}`);
  }

  // The sources are today's, even if the link was made under another address or analysis.
  function withSources(state, first) {
    const sources = new Map(first.layers.map(({ name, source }) => [name, source]));
    const isOurs = (each) => /\/(volumes|precomputed|live|highlight)\//.test(JSON.stringify(each.source));
    const layers = (state.layers ?? first.layers)
      .filter((each) => sources.has(each.name) || !isOurs(each))
      .map((each) => (sources.has(each.name) ? { ...each, ...FROM_EDITS, source: sources.get(each.name) } : each));
    const lacking = first.layers.filter(({ name }) => name === "question" && !layers.some((each) => each.name === name));
    return { ...(state.layers ? {} : first), ...state, layers: [...layers, ...lacking] };
  }

  async function start() {
    const { token, ...linked } = JSON.parse(decodeURIComponent(link ?? "{}"));
    if (token) localStorage.setItem("token", token);
    const first = await fetch("/first-view").then((response) => (response.ok ? response.json() : null));
    viewer.state.restoreState(first ? withSources(linked, first) : linked);
    setInterval(keepAddress, POLL_MS / 2);
    addEventListener("hashchange", () => location.reload());
    if (!["neurons", "marks", "question"].every(layer)) return;
    document.body.insertAdjacentHTML("beforeend", await fetch("/panel").then((response) => response.text()));
    part("label").onsubmit = setLabels;
    while (!layer("marks").localAnnotations) await new Promise((done) => setTimeout(done, 50));
    addEventListener("keydown", onKey, true);
    addEventListener("mouseover", onPointerOver, true);
    const ticket = tab.tickets[tab.asking];
    if (ticket) inTurn(() => ask({ action: "question", ticket }));
    await inTurn(() => ask({ action: "state" }));
    poll();
  }

  // If starting up and restoring an annotation layer together take over 0.4 s, the viewer drops a
  // layer. So it gets the link's state once it has started.
  addEventListener("load", () => setTimeout(start, START_MS));
})();
