// The banners above every screen, the gravest first, with a count of those that do not fit.

import { useLayoutEffect, useRef, useState } from "preact/hooks";

import { Calls } from "./Calls";
import { Emergencies } from "./Emergencies";
import { Trouble } from "./Trouble";

const EMERGENCY = ".emergency:not(.is-hazard)";
const KINDS: [selector: string, one: string, many: string][] = [
  [EMERGENCY, "emergency", "emergencies"],
  [".is-hazard", "hazard alert", "hazard alerts"],
  [":not(.emergency)", "other notice", "other notices"],
];

export function Banners() {
  const list = useRef<HTMLElement>(null);
  const [hidden, setHidden] = useState<Element[]>([]);
  useLayoutEffect(() => (list.current ? watch(list.current, setHidden) : undefined), []);
  const counts = KINDS.flatMap(([selector, one, many]) => {
    const { length } = hidden.filter((banner) => banner.matches(selector));
    return length > 0 ? `${length} ${length === 1 ? one : many}` : [];
  });
  const showNext = () => {
    const top = list.current?.getBoundingClientRect().top ?? 0;
    const next = hidden.find((banner) => banner.getBoundingClientRect().top > top) ?? list.current?.firstElementChild;
    list.current?.scrollBy(0, (next?.getBoundingClientRect().top ?? top) - top);
  };
  return (
    <>
      <section ref={list} class="banners" aria-label="Emergencies, calls and faults">
        <Trouble />
        <Emergencies hazards={false} />
        <Calls />
        <Emergencies hazards />
      </section>
      {counts.length > 0 && (
        <button
          type="button"
          class={`more-banners ${hidden.some((it) => it.matches(EMERGENCY)) ? "is-grave" : ""}`}
          onClick={showNext}
        >
          {hidden.length} more: {counts.join(", ")}
        </button>
      )}
    </>
  );
}

/** Tells which banners have their headline out of sight, and goes back to the top for a new emergency. */
function watch(list: HTMLElement, onHidden: (banners: Element[]) => void): () => void {
  const look = () => {
    const { top, bottom } = list.getBoundingClientRect();
    const isHidden = (banner: Element) => {
      const headline = (banner.querySelector("p") ?? banner).getBoundingClientRect();
      return headline.top < top - 1 || headline.bottom > bottom + 1;
    };
    onHidden([...list.children].filter(isHidden));
  };
  let open: Element[] = [];
  const onChange = () => {
    const before = open;
    open = [...list.querySelectorAll(`${EMERGENCY}.is-open`)];
    if (open.some((banner) => !before.includes(banner))) list.scrollTop = 0;
    look();
  };
  const [sizes, changes] = [new ResizeObserver(look), new MutationObserver(onChange)];
  sizes.observe(list);
  changes.observe(list, { childList: true, subtree: true, attributeFilter: ["class"] });
  list.addEventListener("scroll", look);
  return () => [sizes, changes].forEach((observer) => observer.disconnect());
}
