//! Programs with a token or two changed are refused with a position, or give terms that keep the core's invariants.

use super::{ARGUMENTS, read};
use crate::ir::interpret;

const PROGRAM: &str = "
    #define TWICE( x ) ( x + x )
    struct P { double x ; double [ 2 ] y ; } ; typedef double [ 2 ] pair ;
    noinline double [ * ] , int g ( double [ d : s ] a , int n ) | n >= 0 { return ( a * 2d , n + d ) ; }
    int down ( int n ) { return n < 1 ? 0 : 1 + down ( n - 1 ) ; }
    double [ * ] , double f ( double [ m , k ] a , double [ . ] v , int n ) {
      b , t = g ( rotate ( 1 , n , a ) ++ take ( [ 1 , k ] , a ) , down ( n ) ) ;
      ps = { [ i ] -> P { v [ i ] , [ 1d , a [ 0 , 1 ] ] } } ;
      for ( i = 0 ; i < n ; i ++ ) { ps [ i ] . y [ 1 ] += 1d ; if ( i > 0 && t != 1 ) v = drop ( 1 , v ) ; }
      do { z = ( pair ) ps [ t % 2 ] . y ; t -- ; } while ( t > 0 ) ;
      b [ . , 0 ] = reshape ( [ 3 ] , shift ( [ 1 ] , a [ 1 ] ) ) ;
      c = with { ( . < iv <= . step [ 1 , n ] ) { w = b [ iv - 1 ] ; } : TWICE ( w ) ; } : modarray ( b ) ;
      e = with ( [ 0 ] <= [ j ] < [ 2 ] ) genarray ( [ 3 ] , ( double [ 2 ] ) z ) ;
      s = with { ( [ 0 ] <= iv < shape ( v ) ) : v [ iv ] ; } : fold ( max , 0d ) ;
      return ( { [ . , i ] -> c [ i ] | [ i ] < [ m ] } + e , s + sum ( ps . x ) ) ;
    }
";

#[test]
fn small_changes_never_break_the_reader() {
    let words: Vec<&str> = PROGRAM.split(' ').filter(|word| !word.is_empty()).collect();
    let class = |word: &str| word.chars().next().map(|first| (first.is_alphanumeric(), "()[]{};,".contains(first)));
    let mut random = fastrand::Rng::with_seed(1);
    let mut ran = 0;
    for round in 0..3000 {
        let mut mutant = words.clone();
        for _ in 0..round.min(1) + round % 2 {
            let at = random.usize(..words.len());
            let alike: Vec<&str> = words.iter().copied().filter(|word| class(word) == class(words[at])).collect();
            mutant[at] = if random.u8(..8) == 0 { "" } else { alike[random.usize(..alike.len())] };
        }
        let text = mutant.join(" ");
        let Ok((program, values)) = read(&text, ARGUMENTS) else { continue };
        if values.len() == program.entry().params.len()
            && crate::runtime::arguments::check(program.entry(), &values).is_ok()
        {
            match interpret::run(&program, &values, 100_000) {
                Ok(_) => ran += 1,
                Err(error) => {
                    assert!(error.brief().contains("t.sac:") || error.brief().contains("steps"), "{error}\n{text}")
                }
            }
        }
        assert!(round > 0 || ran == 1, "the program itself runs");
    }
    assert!(ran > 100, "{ran}");
}
