// What sm_86's instructions do. One that is not known here, or has a modifier that is not, is an
// error when it is reached. MUFU's approximations are taken to be correctly rounded.
#include <limits>
#include <optional>
#include <sstream>

#include "operands.h"

namespace {

using Effect = std::function<void(Warp&)>;
using Operands = std::vector<Operand>;
using Names = std::initializer_list<const char*>;

struct Text {
  std::string opcode;
  std::vector<std::string> modifiers;
  Operands o;

  bool is(Names names) const { return std::find(names.begin(), names.end(), opcode) != names.end(); }
  bool take(const std::string& name) {
    const auto found = std::find(modifiers.begin(), modifiers.end(), name);
    return found != modifiers.end() && (modifiers.erase(found), true);
  }
  // Which of the names the earliest modifier among them is.
  int choice(Names names, int otherwise = 0) {
    for (const std::string& own : modifiers) {
      const auto found = std::find(names.begin(), names.end(), own);
      if (found != names.end()) return take(*found), found - names.begin();
    }
    return otherwise;
  }
  // Removes a predicate that may stand at `at`; else gives `otherwise`, which is PT or !PT.
  Operand optional(size_t at, bool otherwise = true) {
    if (at >= o.size() || o[at].kind != in_predicate) {
      return {.kind = in_predicate, .first = true_predicate, .negated = !otherwise};
    }
    const Operand found = o[at];
    return o.erase(o.begin() + at), found;
  }
};

// The first operand becomes `function` of the others, which are read as `In`.
template <class... In, class Function> Effect lanewise(Operands o, Function function) {
  return [=](Warp& warp) {
    [&]<size_t... At>(std::index_sequence<At...>) {
      [&](const Lanes<In>&... in) {
        Lanes<decltype(function(In{}...))> out;
        EACH_LANE out[lane] = function(in[lane]...);
        write(warp, o[0], out);
      }(read<In>(warp, o[At + 1])...);
    }(std::index_sequence_for<In...>{});
  };
}

// In a sum with a carry, -x is ~x + 1 in 33 bits.
Lanes<u64> addend(const Warp& warp, const Operand& operand) {
  const Lanes<u32> plain = bits(warp, operand);
  const u32 flip = -u32(operand.negated || operand.inverted);
  Lanes<u64> wide;
  EACH_LANE wide[lane] = u64(plain[lane] ^ flip) + operand.negated;
  return wide;
}

// The sum of `terms` and the carries in, with up to two carries out.
template <class Terms> Effect adding(Text& text, size_t inputs, Terms terms) {
  const Operand out = text.optional(1), second_out = text.optional(1);
  const Operand in = text.optional(1 + inputs, false), second_in = text.optional(1 + inputs, false);
  text.take("X");
  return [=, o = text.o](Warp& warp) {
    Lanes<u64> sums = terms(warp, o);
    for (const u32 carry : {predicate(warp, in), predicate(warp, second_in)}) {
      if (carry) EACH_LANE sums[lane] += carry >> lane & 1;
    }
    Lanes<u32> low;
    EACH_LANE low[lane] = sums[lane];
    write(warp, o[0], low);
    if (out.first != true_predicate) set(warp, out, truths([&](int at) { return sums[at] >> 32; }));
    if (second_out.first != true_predicate) {
      set(warp, second_out, truths([&](int at) { return sums[at] >> 33; }));
    }
  };
}

u32 by_table(u32 a, u32 b, u32 c, u32 table) {
  const auto entry = [&](int at) { return -(table >> at & 1); };
  const auto pick = [](u32 bit, u32 yes, u32 no) { return (bit & yes) | (~bit & no); };
  return pick(a, pick(b, pick(c, entry(7), entry(6)), pick(c, entry(5), entry(4))),
              pick(b, pick(c, entry(3), entry(2)), pick(c, entry(1), entry(0))));
}

i64 extended(u32 value, bool is_unsigned) { return is_unsigned ? i64(value) : i64(i32(value)); }

Effect integer(Text& t) {
  Operands& o = t.o;
  if (t.is({"MOV", "R2UR"})) {
    if (t.is({"MOV"})) return lanewise<u32>(o, [](u32 a) { return a; });
    t.optional(0);
    return [=](Warp& w) {
      write(w, o[0], bits(w, {.kind = number, .value = bits(w, o[1])[std::countr_zero(w.enabled)]}));
    };
  }
  if (t.is({"IADD3"})) {
    return adding(t, 3, [](Warp& w, const Operands& o) {
      Lanes<u64> a = addend(w, o[1]), b = addend(w, o[2]), c = addend(w, o[3]);
      EACH_LANE a[lane] += b[lane] + c[lane];
      return a;
    });
  }
  if (t.is({"LEA"})) {
    const bool high = t.take("HI"), extends = t.take("SX32"), has_top = high && !extends;
    return adding(t, 3 + has_top, [=](Warp& w, const Operands& o) {
      const Lanes<u32> a = read<u32>(w, o[1]), top = bits(w, o[has_top ? 3 : 1]);
      Lanes<u64> sums = addend(w, o[2]);
      const u32 shift = o[3 + has_top].value, flip = -u32(o[1].negated || o[1].inverted);
      EACH_LANE {
        const u32 plain = o[1].negated ? -a[lane] : o[1].inverted ? ~a[lane] : a[lane];
        const u64 wide = has_top ? u64(top[lane]) << 32 | plain : u64(i64(i32(plain)));
        sums[lane] += u64(u32(wide << shift >> 32 * high) ^ flip) + o[1].negated;
      }
      return sums;
    });
  }
  if (t.is({"IMAD"})) {
    const bool is_unsigned = t.take("U32"), high = t.take("HI"), wide = t.take("WIDE");
    t.choice({"MOV", "SHL", "IADD"}), t.take("X");
    const Operand out = t.optional(1), in = t.optional(4, false);
    if (!high && !wide && in.first == true_predicate && in.negated) {
      return lanewise<u32, u32, u32>(o, [](u32 a, u32 b, u32 c) { return a * b + c; });
    }
    return [=](Warp& w) {
      const Lanes<u32> a = read<u32>(w, o[1]), b = read<u32>(w, o[2]);
      Lanes<u64> c = read<u64>(w, o[3]), sums;
      const u32 carry = predicate(w, in);
      EACH_LANE {
        const u64 product = u64(extended(a[lane], is_unsigned)) * extended(b[lane], is_unsigned);
        sums[lane] = product + c[lane] + (carry >> lane & 1);
      }
      if (out.first != true_predicate) set(w, out, truths([&](int at) { return sums[at] < c[at]; }));
      if (wide) return write(w, o[0], sums);
      Lanes<u32> half;
      EACH_LANE half[lane] = sums[lane] >> 32 * high;
      write(w, o[0], half);
    };
  }
  if (t.is({"LOP3"}) && t.take("LUT")) {
    const Operand any = t.optional(0);
    return [=](Warp& w) {
      Lanes<u32> a = read<u32>(w, o[1]), b = read<u32>(w, o[2]), c = read<u32>(w, o[3]);
      const u32 table = o[4].value;
      EACH_LANE a[lane] = by_table(a[lane], b[lane], c[lane], table);
      write(w, o[0], a);
      if (any.first != true_predicate) {
        set(w, any, predicate(w, o[5]) | truths([&](int at) { return a[at]; }));
      }
    };
  }
  if (t.is({"PLOP3"}) && t.take("LUT") && o[2].kind == in_predicate) {
    return [=](Warp& w) {
      const u32 a = predicate(w, o[2]), b = predicate(w, o[3]), c = predicate(w, o[4]);
      for (int at : {0, 1}) set(w, o[at], by_table(a, b, c, o[5 + at].value));
    };
  }
  if (t.is({"SHF"})) {
    const bool left = t.choice({"R", "L"}), wraps = t.take("W"), high = t.take("HI");
    const int type = t.choice({"U32", "S32", "U64", "S64"});
    return lanewise<u32, u32, u32>(o, [=](u32 low, u32 by, u32 top) {
      const u32 width = type < 2 ? 32 : 64;
      const u64 wide = u64(top) << 32 | low;
      by = wraps ? by % width : std::min(by, width);
      if (by == 64) return u32(!left && type % 2 ? i32(top) >> 31 : 0);
      return u32((left ? wide << by : type % 2 ? u64(i64(wide) >> by) : wide >> by) >> 32 * high);
    });
  }
  if (t.is({"PRMT"})) {
    return lanewise<u32, u32, u32>(o, [](u32 a, u32 selector, u32 b) {
      u32 result = 0;
      for (int at = 0; at < 4; ++at, selector >>= 4) {
        const u32 byte = (selector & 4 ? b : a) >> 8 * (selector & 3) & 255;
        result |= (selector & 8 ? (byte >> 7) * 255 : byte) << 8 * at;
      }
      return result;
    });
  }
  if (t.is({"SEL", "FSEL", "IMNMX"})) {
    const bool orders = t.is({"IMNMX"}), is_float = t.is({"FSEL"});
    const u32 bias = t.take("U32") ? 0 : 1u << 31;
    return [=](Warp& w) {
      const auto get = [&](int at) {
        return is_float ? bit_cast<Lanes<u32>>(read<float>(w, o[at])) : read<u32>(w, o[at]);
      };
      Lanes<u32> a = get(1), b = get(2);
      const u32 first = predicate(w, o[3]);
      EACH_LANE {
        const bool is_less = !orders || (a[lane] ^ bias) < (b[lane] ^ bias);
        a[lane] = is_less == bool(first >> lane & 1) ? a[lane] : b[lane];
      }
      write(w, o[0], a);
    };
  }
  if (t.is({"IDP"})) {
    const bool pairs = t.choice({"4A", "2A"});
    const int first = 2 * t.choice({"LO", "HI"});
    const bool a_signed = t.choice({"U8", "S8", "U16", "S16"}) % 2, b_signed = t.choice({"U8", "S8"});
    return lanewise<u32, u32, u32>(o, [=](u32 a, u32 b, u32 sum) {
      const auto field = [](u32 word, int width, int at, bool is_signed) {
        return u32(extended(word << (32 - width * (at + 1)), !is_signed) >> (32 - width));
      };
      for (int at = 0; at < 4 >> pairs; ++at) {
        sum += field(a, 8 << pairs, at, a_signed) * field(b, 8, first + at, b_signed);
      }
      return sum;
    });
  }
  if (t.is({"IABS"})) return lanewise<i32>(o, [](i32 a) { return a < 0 ? -u32(a) : a; });
  if (t.is({"POPC"})) return lanewise<u32>(o, [](u32 a) { return std::popcount(a); });
  if (t.is({"BREV"})) {
    return lanewise<u32>(o, [](u32 a) { return truths([&](int at) { return a >> (31 - at) & 1; }); });
  }
  if (t.is({"FLO"}) && t.take("U32")) {
    return lanewise<u32>(o, [from_top = t.take("SH")](u32 a) {
      return !a ? -1 : from_top ? std::countl_zero(a) : 31 - std::countl_zero(a);
    });
  }
  if (t.is({"SGXT"})) {
    return lanewise<u32, u32>(o, [is_unsigned = t.take("U32")](u32 a, u32 width) {
      const u32 spare = 32 - std::min(width, 32u);
      return width ? u32(extended(a << spare, is_unsigned) >> spare) : 0;
    });
  }
  if (t.is({"BMSK"})) {
    return lanewise<u32, u32>(o, [](u32 at, u32 width) {
      return u32(((1ull << std::min(width, 32u)) - 1) << std::min(at, 32u));
    });
  }
  if (t.is({"P2R", "R2P"})) {
    const bool gathers = t.is({"P2R"});
    const int shift = 8 * std::max(t.choice({"B0", "B1", "B2", "B3"}), o[1].part - 3);
    return [=](Warp& w) {
      Lanes<u32> word = bits(w, o[1 + gathers]);
      for (int at = 0; at < true_predicate; ++at) {
        const u32 bit = 1u << (at + shift), own = w.predicates[at];
        if (!(o[2 + gathers].value >> at & 1)) continue;
        if (gathers) EACH_LANE word[lane] = own >> lane & 1 ? word[lane] | bit : word[lane] & ~bit;
        else set(w, {in_predicate, at}, truths([&](int lane) { return word[lane] & bit; }));
      }
      if (gathers) write(w, o[0], word);
    };
  }
  return {};
}

// The relations are numbered by their bits: less, equal, greater, unordered.
Effect comparison(Text& t) {
  if (!t.is({"ISETP", "FSETP", "DSETP", "FSET"})) return {};
  const int wanted = t.choice({"F", "LT", "EQ", "LE", "GT", "NE", "GE", "NUM", "NAN", "LTU", "EQU",
                               "LEU", "GTU", "NEU", "GEU", "T", "MIN", "MAX"});
  const int join = t.choice({"AND", "OR", "XOR"});
  const bool is_unsigned = t.take("U32"), goes_on = t.take("EX"), flushes = t.take("FTZ");
  const bool gives_number = t.is({"FSET"}) && t.take("BF");
  if (gives_number) t.o.insert(t.o.begin(), t.o[0]);
  return [=, o = t.o, type = t.opcode[0]](Warp& w) {
    u32 less, equal, greater, both_nan = 0, second_nan = 0;
    const auto relate = [&](auto a, auto b, auto as) {
      less = truths([&](int at) { return as(a[at]) < as(b[at]); });
      equal = truths([&](int at) { return as(a[at]) == as(b[at]); });
      greater = truths([&](int at) { return as(a[at]) > as(b[at]); });
      if (wanted < 16) return;
      second_nan = truths([&](int at) { return b[at] != b[at]; });
      both_nan = second_nan & truths([&](int at) { return a[at] != a[at]; });
    };
    if (type == 'I') {
      relate(read<u32>(w, o[2]), read<u32>(w, o[3]), [&](u32 x) { return x ^ u32(!is_unsigned) << 31; });
    } else if (type == 'F') {
      relate(read<float>(w, o[2]), read<float>(w, o[3]), [&](float x) { return flushes ? flushed(x) : x; });
    } else {
      relate(read<double>(w, o[2]), read<double>(w, o[3]), [](double x) { return x; });
    }
    const auto when = [&](int bit, u32 lanes) { return wanted >> bit & 1 ? lanes : 0; };
    u32 holds = when(0, less) | when(1, equal) | when(2, greater) | when(3, ~(less | equal | greater));
    if (goes_on) holds = (holds & ~equal) | (equal & predicate(w, o[5]));
    if (wanted >= 16) holds = (wanted == 16 ? less : greater) | second_nan;
    const u32 other = predicate(w, o[4]);
    const auto joined = [&](u32 own) { return join == 0 ? own & other : join == 1 ? own | other : own ^ other; };
    if (!gives_number) return set(w, o[0], joined(holds)), set(w, o[1], joined(wanted < 16 ? ~holds : both_nan));
    Lanes<float> ones;
    EACH_LANE ones[lane] = joined(holds) >> lane & 1;
    write(w, o[0], ones);
  };
}

enum Rounding { to_nearest, downwards, upwards, to_zero };

// `exact` has enough spare bits to show on which side of the result the true value lies.
template <class T, class Exact> T rounded(Exact exact, int rounding) {
  const T near = T(exact), infinity = std::numeric_limits<T>::infinity();
  const bool falls = rounding == downwards || (rounding == to_zero && exact > 0);
  if (rounding == to_nearest || !(falls ? near > exact : near < exact)) return near;
  return std::nextafter(near, falls ? -infinity : infinity);
}

template <class T> Effect multiply_add(Text& t) {
  const int rounding = t.choice({"RN", "RM", "RP", "RZ"});
  const bool flushes = t.take("FTZ"), saturates = t.take("SAT");
  const T scale = T(1 << t.choice({"D8", "D4", "D2", "", "M2", "M4", "M8"}, 3)) / 8;
  const auto in = [=](T x) { return flushes ? T(flushed(x)) : x; };
  const auto with = [&](auto fused) -> Effect {
    const auto out = [=](T x) {
      const T nan = sizeof(T) == 4 ? T(bit_cast<float>(~0u >> 1)) : x;
      return saturates ? (x > 0 ? std::min(in(x), T(1)) : 0) : x != x ? nan : in(x);
    };
    if (t.opcode.ends_with("FMA")) {
      return lanewise<T, T, T>(t.o, [=](T a, T b, T c) { return out(fused(in(a), in(b), in(c))); });
    }
    return lanewise<T, T>(t.o, [=, adds = t.opcode.ends_with("ADD")](T a, T b) {
      return out(fused(in(a) * scale, adds ? T(1) : in(b), adds ? in(b) : T(-0.0)));
    });
  };
  if (rounding == to_nearest) return with([](T a, T b, T c) { return std::fma(a, b, c); });
  return with([=](T a, T b, T c) { return rounded<T>((__float128)a * b + c, rounding); });
}

double whole(double value, int how) {
  return how == 0 ? std::nearbyint(value) : how == 1 ? std::floor(value) : how == 2 ? std::ceil(value) : std::trunc(value);
}

Effect floating(Text& t) {
  Operands& o = t.o;
  if (t.is({"FADD", "FMUL", "FFMA"})) return multiply_add<float>(t);
  if (t.is({"DADD", "DMUL", "DFMA"})) return multiply_add<double>(t);
  if (t.is({"FMNMX"}) && o[3].first == true_predicate) {
    const bool flushes = t.take("FTZ"), spreads = t.take("NAN"), most = o[3].negated;
    return lanewise<float, float>(o, [=](float a, float b) {
      if (spreads && (a != a || b != b)) return bit_cast<float>(~0u >> 1);
      if (flushes) a = flushed(a), b = flushed(b);
      return a != a ? b : b != b ? a : (a == b ? std::signbit(a) : a < b) != most ? a : b;
    });
  }
  if (t.is({"HMNMX2"}) && o.size() == 4 && o[3].first == true_predicate) {
    return [=](Warp& w) {
      const auto halves = [&](const Operand& own) {
        Lanes<u32> words = bits(w, own);
        if (own.part) EACH_LANE words[lane] = (words[lane] >> 16 * (own.part - 1) & 0xffff) * 0x10001;
        return words;
      };
      Lanes<u32> a = halves(o[1]), b = halves(o[2]);
      if (w.enabled & truths([&](int at) { return (a[at] | b[at]) & 0xc000c000; })) {
        throw std::runtime_error("only halves from 0 to 2 are known, which order as their bits do");
      }
      const bool most = o[3].negated;
      const auto pick = [=](u32 x, u32 y) { return (x < y) != most ? x : y; };
      EACH_LANE a[lane] = pick(a[lane] & 0xffff, b[lane] & 0xffff) | pick(a[lane] >> 16, b[lane] >> 16) << 16;
      write(w, o[0], a);
    };
  }
  if (t.is({"FCHK"})) {  // whether a quotient needs the slow path
    return [=](Warp& w) {
      const Lanes<float> a = read<float>(w, o[1]), b = read<float>(w, o[2]);
      const auto is_tame = [](float x) { return std::fabs(x) > 0x1p-60f && std::fabs(x) < 0x1p60f; };
      set(w, o[0], truths([&](int at) { return !is_tame(a[at]) || !is_tame(b[at]); }));
    };
  }
  if (t.is({"MUFU"})) {
    const int which = t.choice({"RCP", "RSQ", "SQRT", "EX2", "LG2", "RCP64H", "RSQ64H"}, -1);
    const auto of = [=](double x) {
      return which % 5 == 0 ? 1 / x : which % 5 == 1 ? 1 / std::sqrt(x) : which == 2 ? std::sqrt(x) : which == 3 ? std::exp2(x) : std::log2(x);
    };
    if (which < 5) return lanewise<float>(o, [=](float a) { return flushed(of(flushed(a))); });
    return lanewise<float>(o, [=](float top) {
      return u32(bit_cast<u64>(of(bit_cast<double>(u64(bit_cast<u32>(top)) << 32))) >> 32);
    });
  }
  if (t.is({"F2IP"}) && t.take("U8") && t.take("F32") && t.take("NTZ")) {
    return lanewise<float, float, u32>(o, [](float a, float b, u32 earlier) {
      const auto byte = [](float x) { return x > 0 ? u32(std::nearbyint(std::min(x, 255.f))) : 0; };
      return earlier << 16 | byte(a) << 8 | byte(b);
    });
  }
  const Names integers = {"U8", "S8", "U16", "S16", "U32", "S32", "U64", "S64"};
  if (t.is({"I2F", "I2FP"})) {
    const int type = t.choice(integers, 5), spare = 64 - (8 << type / 2);
    const int part = o[1].part, skipped = part >= 7 ? 16 * (part - 7) : part ? 8 * (part - 3) : 0;
    const bool is_double = t.choice({"F32", "F64"});
    const int rounding = t.choice({"RN", "RM", "RP", "RZ"});
    const auto exact = [=](u64 a) {
      a = a >> skipped << spare;
      return type % 2 ? (long double)(i64(a) >> spare) : (long double)(a >> spare);
    };
    if (is_double) return lanewise<u64>(o, [=](u64 a) { return rounded<double>(exact(a), rounding); });
    return lanewise<u64>(o, [=](u64 a) { return rounded<float>(exact(a), rounding); });
  }
  if (!t.is({"F2I", "FRND", "F2F"})) return {};
  const bool flushes = t.take("FTZ"), to_double = t.is({"F2F"}) && t.choice({"F32", "F64"});
  const bool from_double = t.choice({"F32", "F64"});
  const int how = t.choice({"NTZ", "FLOOR", "CEIL", "TRUNC"});
  const auto from = [&](auto convert) {
    if (from_double) return lanewise<double>(o, convert);
    return lanewise<float>(o, [=](float a) { return convert(flushes ? flushed(a) : a); });
  };
  if (t.is({"F2I"})) {
    t.take("NTZ");
    const int type = t.choice(integers, 5), width = 8 << type / 2;
    const auto convert = [=, top = std::ldexp(1.0, width - type % 2)](double a) -> u64 {
      if (a != a) return from_double || width == 64 ? 1ull << (width - 1) : 0;
      a = std::max(whole(a, how), type % 2 ? -top : 0);
      return a >= top ? ~0ull >> (64 - width + type % 2) : a < 0 ? u64(i64(a)) : u64(a);
    };
    return width == 64 ? from(convert) : from([=](double a) { return u32(convert(a)); });
  }
  const int rounding = t.choice({"RN", "RM", "RP", "RZ"});
  const auto value = [=, rounds = t.is({"FRND"})](double a) { return rounds ? whole(a, how) : a; };
  if (t.is({"FRND"}) ? from_double : to_double) return from(value);
  return from([=](double a) {
    const float near = rounded<float>(value(a), rounding);
    return flushes ? flushed(near) : near;
  });
}

Effect memory(Text& t) {
  Operands& o = t.o;
  const bool loads = t.is({"LDG", "LDS", "LDL", "LDC", "LD"}), stores = t.is({"ST", "STG", "STS", "STL"});
  if (!loads && !stores && !t.is({"ATOMS", "ATOMG", "RED"})) return {};
  const char last = t.opcode.back();
  const Space space = last == 'S' ? shared : last == 'L' ? local : last == 'C' ? constant : global;
  for (const char* hint : {"E", "CONSTANT", "STRONG", "GPU", "SYS", "LU", "EF"}) t.take(hint);
  const int type = t.choice({"U8", "S8", "U16", "S16", "32", "S32", "64", "S64", "128"}, 4);
  const bool is_double = t.take("F64") && t.take("RN");
  const u32 bytes = is_double ? 8 : 1 << type / 2;
  if (loads || stores) {
    return [=](Warp& w) {
      const Lanes<u64> places = locate(w, o[loads], space, bytes);
      for (u32 word = 0; 4 * word < bytes; ++word) {
        Lanes<u32> values = bits(w, o[stores], word);
        LANES_OF(w.enabled) {
          u8* const place = reinterpret_cast<u8*>(places[lane]) + 4 * word;
          const auto move = [&]<class T>(T) {
            if (loads) values[lane] = *reinterpret_cast<T*>(place);
            else *reinterpret_cast<T*>(place) = values[lane];
          };
          type > 3 ? move(u32()) : type == 0 ? move(u8()) : type == 1 ? move(int8_t()) : type == 2 ? move(uint16_t()) : move(int16_t());
        }
        if (o[0].first > zero_register) std::fill_n(values.at, 32, values[std::countr_zero(w.enabled)]);
        if (loads) write(w, {in_register, o[0].first + int(word) * (o[0].first != zero_register)}, values);
      }
    };
  }
  t.optional(0);
  if (o[0].kind == in_memory) o.insert(o.begin(), Operand{in_register, zero_register});
  const bool counts = t.take("POPC") && t.take("INC");
  if (counts) o.push_back({.kind = number, .value = 1});
  const int which = t.choice({"ADD", "MIN", "MAX", "AND", "OR", "XOR", "EXCH"});
  return [=](Warp& w) {
    const Lanes<u64> places = locate(w, o[1], space, bytes, !counts), given = read<u64>(w, o[2]);
    Lanes<u64> before = {};
    Lanes<u32> low;
    LANES_OF(w.enabled) {
      const auto update = [&]<class T>(T value) {
        T& place = *reinterpret_cast<T*>(places[lane]);
        const T old = place;
        const T results[] = {T(u64(old) + value), std::min(old, value), std::max(old, value),
                             T(old & value), T(old | value), T(old ^ value), value};
        low[lane] = before[lane] = old, place = results[which];
      };
      const u64 own = given[lane];
      if (is_double) {
        double& place = *reinterpret_cast<double*>(places[lane]);
        before[lane] = bit_cast<u64>(place), place += bit_cast<double>(own);
        continue;
      }
      type == 4 ? update(u32(own)) : type == 5 ? update(i32(own)) : type == 6 ? update(own) : update(i64(own));
    }
    bytes == 8 ? write(w, o[0], before) : write(w, o[0], low);
  };
}

Effect across_lanes(Text& t) {
  Operands& o = t.o;
  if (t.is({"S2R", "S2UR", "CS2R"})) {
    const bool is_pair = t.is({"CS2R"}) && !t.take("32");
    return [=](Warp& w) {
      if (is_pair) return write(w, o[0], Lanes<u64>{});
      const u32 *sides = w.block->launch.block, *block = w.block->index;
      Lanes<u32> values;
      EACH_LANE {
        const u32 thread = w.first_thread + lane, own = 1u << lane, below = own - 1;
        const u32 all[] = {thread % sides[0], thread / sides[0] % sides[1], thread / sides[0] / sides[1],
                           block[0], block[1], block[2], u32(lane),
                           below, below | own, ~(below | own), ~below, own, 0};
        values[lane] = all[o[1].value];
      }
      write(w, o[0], values);
    };
  }
  if (t.is({"SHFL"})) {
    return [=, how = t.choice({"IDX", "UP", "DOWN", "BFLY"})](Warp& w) {
      const Lanes<u32> offered = bits(w, o[2]), by = bits(w, o[3]), limits = bits(w, o[4]);
      Lanes<u32> taken;
      set(w, o[0], truths([&](int lane) {
            const int group = limits[lane] >> 8 & 31, step = by[lane] & 31;
            const int end = (lane & group) | (limits[lane] & 31 & ~group);
            const int sources[] = {(lane & group) | (step & ~group), lane - step, lane + step, lane ^ step};
            const bool exists = how == 1 ? sources[how] >= end : sources[how] <= end;
            return taken[lane] = offered[exists ? sources[how] : lane], exists;
          }));
      write(w, o[1], taken);
    };
  }
  if (t.is({"VOTE", "VOTEU"})) {
    if (o.size() == 2) o.insert(o.begin(), Operand{in_register, zero_register});
    return [=, all = t.choice({"ANY", "ALL"})](Warp& w) {
      const u32 yes = predicate(w, o[2]) & w.enabled;
      write(w, o[0], bits(w, {.kind = number, .value = yes}));
      set(w, o[1], -u32(all ? yes == w.enabled : yes != 0));
    };
  }
  if (t.is({"MATCH"}) && t.take("ANY")) {
    return [=](Warp& w) {
      const Lanes<u32> values = bits(w, o[1]);
      Lanes<u32> same;
      EACH_LANE same[lane] = w.enabled & truths([&](int at) { return values[at] == values[lane]; });
      write(w, o[0], same);
    };
  }
  if (t.is({"REDUX"})) {
    t.take("S32");
    return [=, how = t.choice({"AND", "OR", "XOR", "SUM"})](Warp& w) {
      u32 sum = how ? 0 : ~0u;
      LANES_OF(w.enabled) {
        const u32 own = w.registers[o[1].first][lane];
        sum = how == 0 ? sum & own : how == 1 ? sum | own : how == 2 ? sum ^ own : sum + own;
      }
      write(w, o[0], bits(w, {.kind = number, .value = sum}));
    };
  }
  return {};
}

Effect control(Text& t) {
  Operands& o = t.o;
  if (t.is({"NOP", "YIELD", "DEPBAR", "PMTRIG"})) return t.modifiers.clear(), o.clear(), Effect([](Warp&) {});
  if (t.is({"BAR"})) {
    t.take("DEFER_BLOCKING"), t.choice({"SYNC", "RED"}), t.choice({"OR", "AND", "POPC"});
    return [vote = t.optional(1)](Warp& w) {
      w.block->votes += std::popcount(w.enabled & predicate(w, vote));
      w.block->arrivals += std::popcount(w.enabled);
      w.at_barrier |= w.enabled, w.park(w.enabled, w.pc);
    };
  }
  if (t.is({"BSSY"})) return [=](Warp& w) { w.convergence[o[0].value] = w.enabled; };
  if (t.is({"WARPSYNC"})) return t.take("EXCLUSIVE"), Effect([=](Warp& w) { w.await(bits(w, o[0])[std::countr_zero(w.enabled)]); });
  const Operand condition = t.optional(0);
  const auto provided = [=](auto effect) -> Effect {
    return [=](Warp& w) { if (w.enabled &= predicate(w, condition)) effect(w); };
  };
  if (t.is({"EXIT"})) return provided([](Warp& w) { w.live &= ~w.enabled, w.park(w.enabled, 0); });
  if (t.is({"BSYNC"})) return provided([=](Warp& w) { w.await(w.convergence[o[0].value]); });
  if (t.is({"BREAK"})) {
    return provided([=](Warp& w) {
      u32& group = w.convergence[o[0].value];
      LANES_OF(w.waiting) w.awaited[lane] &= w.awaited[lane] == group ? ~w.enabled : ~0u;
      group &= ~w.enabled, w.is_diverted = true;
    });
  }
  if (t.is({"BRA"}) && (t.take("DIV") || t.modifiers == std::vector<std::string>{"CONV"})) {
    return provided([=, if_together = t.take("CONV")](Warp& w) {
      const u32 lanes = o.size() > 1 ? read<u32>(w, o[0])[0] : ~0u;
      if (!(lanes & w.live & ~w.enabled) == if_together) w.jump(o.back().value / 16);
    });
  }
  if (t.is({"BRA", "CALL", "RET", "BRX"})) {
    t.take("REL"), t.choice({"NOINC", "NODEC"});
    if (o.size() == 1) return provided([=](Warp& w) { w.jump(o[0].value / 16); });
    return provided([=, is_relative = t.is({"BRX"})](Warp& w) {
      const u32 base = o[1].value + 16 * w.pc * is_relative;
      LANES_OF(w.enabled) w.park(1u << lane, (w.registers[o[0].first][lane] + base) / 16);
    });
  }
  return {};
}

// `reduction` is the kind of the latest barrier in the listing, whose result B2R takes.
Effect decode(Text t, int& reduction) {
  if (t.is({"BAR"})) reduction = Text(t).choice({"OR", "AND", "POPC"});
  if (t.opcode[0] == 'U') t.opcode.erase(0, 1);
  Effect effect;
  if (t.is({"B2R"}) && t.take("RESULT")) {
    effect = [=, o = t.o](Warp& w) {
      const u32 votes = w.block->last_votes;
      write(w, o[0], bits(w, {.kind = number, .value = votes}));
      if (o.size() > 1) set(w, o[1], -u32(reduction == 1 ? votes == w.block->last_arrivals : votes > 0));
    };
  }
  for (const auto family : {integer, comparison, floating, memory, across_lanes, control}) {
    if (!effect) effect = family(t);
  }
  const bool is_read = std::none_of(t.o.begin(), t.o.end(), [](auto own) { return own.kind < 0; });
  if (effect && t.modifiers.empty() && is_read) return effect;
  return [](Warp&) { throw std::runtime_error("an unknown instruction"); };
}

}  // namespace

extern "C" void* sass_load(const char* encoded) {
  auto* code = new std::vector<Instruction>;
  std::istringstream words(encoded);
  int reduction = 0;
  for (Text text; words >> text.opcode;) {
    size_t count;
    words >> count, text.modifiers.resize(count);
    for (std::string& modifier : text.modifiers) words >> modifier;
    words >> count, text.o.resize(count);
    for (Operand& o : text.o) {
      words >> o.kind >> o.first >> o.second >> o.value >> o.scale >> o.part;
      words >> o.negated >> o.absolute >> o.inverted;
    }
    const Operand guard = text.optional(0);
    code->push_back({guard, decode(text, reduction)});
  }
  return code;
}

// Returns what went wrong, or null.
extern "C" const char* sass_run(const std::vector<Instruction>* code, Launch* launch) {
  thread_local std::string fault;
  std::vector<Warp> warps((launch->block[0] * launch->block[1] * launch->block[2] + 31) / 32);
  Block block = {*launch};
  try {
    for (u32& z = block.index[2] = 0; z < launch->grid[2]; ++z) {
      for (u32& y = block.index[1] = 0; y < launch->grid[1]; ++y) {
        for (u32& x = block.index[0] = 0; x < launch->grid[0]; ++x) run_block(*code, block, warps);
      }
    }
  } catch (const std::exception& error) {
    return (fault = error.what()).c_str();
  }
  return nullptr;
}
